// The names that users' programs depend on, as lines of "subject: members". For a release: node
// test/released/surface.js > test/released/surface.txt
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { queryCommand, statusCommand } from '../../dist/peer/cli/client-commands.js'
import { peerCommand } from '../../dist/peer/cli/peer-command.js'
import { trackCommands } from '../../dist/peer/cli/track-command.js'
import { watchCommand } from '../../dist/peer/cli/watch-command.js'
import { startPeer } from '../../dist/peer/index.js'
import { demoCommand, simCommand } from '../../dist/sim/commands.js'
import { scenarios } from '../../dist/sim/index.js'
import { schema } from '../../dist/wire/codec/generated/messages.js'
import { ask } from '../support/http.js'
import { temporaryFolder } from '../support/processes.js'
import { PLACES } from './stored.js'

const ROOT = new URL('../../', import.meta.url)

/** With the members of those that are interfaces. */
function exportLines() {
  const entries = Object.entries(JSON.parse(readFileSync(new URL('package.json', ROOT))).exports).map(
    ([entry, { types }]) => [entry, fileURLToPath(new URL(types, ROOT))]
  )
  const program = ts.createProgram(
    entries.map(([, file]) => file),
    { module: ts.ModuleKind.NodeNext, types: [] }
  )
  const checker = program.getTypeChecker()
  return entries.flatMap(([entry, file]) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).map(symbol => {
      const target = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
      const members =
        target.flags & ts.SymbolFlags.Interface ? checker.getDeclaredTypeOfSymbol(target).getProperties() : []
      return line(
        `export ${entry} ${symbol.name}`,
        members.map(({ name }) => name)
      )
    })
  )
}

function commandLines() {
  const commands = [
    peerCommand(),
    ...trackCommands(),
    queryCommand(),
    watchCommand(),
    statusCommand(),
    demoCommand(),
    simCommand()
  ]
  return [
    ...commands.map(command =>
      line(
        `disco ${command.name()}`,
        command.options.map(({ long }) => long)
      )
    ),
    line(
      'scenarios',
      scenarios.map(({ name }) => name)
    )
  ]
}

async function httpLines() {
  const peer = await startPeer({ source: PLACES, dataDir: temporaryFolder(), http: '127.0.0.1:0', writeToken: 'pen' })
  const [{ json: api }, { body: metrics }] = await Promise.all(
    ['/api', '/metrics'].map(path => ask(peer.url, path))
  ).finally(() => peer.close())
  const nameOf = ({ name, $ref }) => name ?? api.components.parameters[$ref.split('/').at(-1)].name
  return [
    ...Object.entries(api.paths).flatMap(([path, { parameters: shared = [], ...operations }]) =>
      Object.entries(operations).map(([method, { parameters = [] }]) =>
        line(`${method.toUpperCase()} ${path}`, [...shared, ...parameters].map(nameOf))
      )
    ),
    ...[...metrics.matchAll(/^# TYPE (disco_\w+) (\w+)$/gm)].map(([, name, type]) => line(`${type} ${name}`, []))
  ]
}

/** On the wire, a message or a field is known by its place. */
function messageLines() {
  return [
    line(
      'messages',
      schema.bodies.map((name, place) => `${place}=${name}`)
    ),
    ...Object.entries(schema.tables).map(([name, fields]) =>
      line(
        `table ${name}`,
        fields.map((field, place) => `${place}=${field.join('/')}`)
      )
    )
  ]
}

function line(subject, members) {
  return [`${subject}:`, ...members].join(' ')
}

export async function surfaceText() {
  return [...exportLines(), ...commandLines(), ...(await httpLines()), ...messageLines()].join('\n')
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(await surfaceText())
