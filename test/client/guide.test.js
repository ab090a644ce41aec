import { execFile } from 'node:child_process'
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import test from 'ava'
import ts from 'typescript'
import { temporaryFolder } from '../support/processes.js'
import { TOKEN, overHttp, startTown } from './town.js'

const root = fileURLToPath(new URL('../..', import.meta.url))

test("the guide's examples compile for a browser, with no Node types, and run", async t => {
  const peer = await startTown()
  t.teardown(() => peer.close())
  const examples = [...readFileSync(join(root, 'docs/guides/sdk.md'), 'utf8').matchAll(/^```ts\n([^]*?)^```/gm)]
    .map(([, code]) => code)
    .join('\n')
  const folder = temporaryFolder()
  mkdirSync(join(folder, 'node_modules'))
  symlinkSync(root, join(folder, 'node_modules/disco-cache'))
  const path = join(folder, 'app.mts')
  writeFileSync(
    path,
    examples
      .replaceAll('http://localhost:8080', peer.url)
      .replaceAll("'places'", "'town'")
      .replace('the-write-token', TOKEN)
  )

  const program = ts.createProgram([path], {
    strict: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2022,
    lib: ['lib.es2022.d.ts', 'lib.dom.d.ts'],
    types: [],
    skipDefaultLibCheck: true
  })
  t.deepEqual(
    ts
      .getPreEmitDiagnostics(program)
      .map(({ file, messageText }) => `${file?.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`),
    []
  )
  program.emit()

  const count = async query => (await overHttp(peer.url, query)).features.length
  const {
    features: [closest]
  } = await overHttp(peer.url, { near: [6.02, 50.02], nearest: 1, types: ['shop'] })
  const { stdout } = await promisify(execFile)(process.execPath, [join(folder, 'app.mjs')])
  t.deepEqual(
    stdout
      .trim()
      .split('\n')
      .filter(line => !line.startsWith('show Place'))
      .sort(),
    [
      `cafes nearby: ${await count({ near: [6.021, 50.02], radiusMeters: 500, types: ['amenity/cafe'] })}`,
      `closest shop: ${closest.id}`,
      'committed: true',
      'complete',
      `in the box: ${await count({ bbox: [6.01, 50.01, 6.02, 50.02], filter: 'levels > 2' })}`,
      'rejected: changed',
      'stored: true'
    ]
  )
})
