import { spawn } from 'node:child_process'
import { copyFileSync, existsSync, readFileSync, symlinkSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { hasChromium, launchChromium } from '../support/browser.js'
import { testNeeding } from '../support/needs.js'
import { freePort, hasPostgis, startPostgis } from '../support/postgis.js'
import { eventually, temporaryFolder } from '../support/processes.js'

const root = fileURLToPath(new URL('../..', import.meta.url))
const hasCurl = process.env.PATH.split(delimiter).some(folder => existsSync(join(folder, 'curl')))
const tutorialTest = testNeeding({ PostGIS: hasPostgis, Chromium: hasChromium, curl: hasCurl })

/** The page, with this database and with free ports. Nothing else in it is changed. */
async function tutorialFor(databaseUrl) {
  const ports = new Set()
  while (ports.size < 4) ports.add(await freePort())
  const replacements = { 'postgres://postgres@localhost/gis': databaseUrl }
  for (const [index, port] of [...ports].entries()) replacements[[4001, 8000, 8080, 8081][index]] = port
  const pattern = new RegExp(`\\b(${Object.keys(replacements).join('|')})\\b`, 'g')
  return readFileSync(join(root, 'docs/tutorial.md'), 'utf8').replace(pattern, found => replacements[found])
}

/** What the reader does, in order: pastes an `sh` block, waits for the output in a `text` block, or opens a URL. */
function stepsOf(page) {
  return [...page.matchAll(/^```(\w*)\n([^]*?)^```|Open <(.+?)>/gm)].map(([, language, text, url]) =>
    url ? { kind: 'open', text: url } : { kind: language, text }
  )
}

/** Matches output that has these lines in this order, where `…` stands for any part of a line. */
function outputPattern(text) {
  const escaped = text.trim().replace(/[$()*+.?[\\\]^{|}]/g, '\\$&')
  return new RegExp(escaped.replaceAll('…', '.*').replaceAll('\n', '[^]*'))
}

/** A stand-in for the reader's clone, so that the tutorial writes nothing into this one. */
function builtClone() {
  const folder = temporaryFolder()
  copyFileSync(join(root, 'package.json'), join(folder, 'package.json'))
  for (const name of ['dist', 'node_modules']) symlinkSync(join(root, name), join(folder, name))
  return folder
}

/** One bash that ends at the first command that fails. */
class Terminal {
  #output = ''
  #pasted = 0

  constructor(cwd) {
    // Its own process group lets `close` end the background jobs too.
    this.shell = spawn('bash', ['-e', '-O', 'expand_aliases'], { cwd, env: { PATH: process.env.PATH }, detached: true })
    for (const stream of [this.shell.stdout, this.shell.stderr])
      stream.setEncoding('utf8').on('data', text => (this.#output += text))
    process.once('exit', () => this.close())
  }

  /** Resolves once the shell is ready for more. Earlier output is forgotten. */
  paste(commands) {
    const prompt = `[prompt ${++this.#pasted}]`
    this.#output = ''
    this.shell.stdin.write(`${commands}echo '${prompt}'\n`)
    return this.shows(prompt)
  }

  async shows(text) {
    const pattern = outputPattern(text)
    const isShown = () => pattern.test(this.#output)
    await eventually(text, () => isShown() || this.shell.exitCode !== null, 60_000).catch(() => {})
    if (!isShown()) throw new Error(`expected:\n${text}\nbut the terminal shows:\n${this.#output}`)
  }

  close() {
    if (this.isClosed) return
    this.isClosed = true
    try {
      process.kill(-this.shell.pid, 'SIGKILL')
    } catch (error) {
      if (error.code !== 'ESRCH') throw error
    }
  }
}

async function showsLabels(page, expected) {
  const labels = async () => (await page.locator('.leaflet-tooltip').allTextContents()).sort().join()
  await eventually(`the labels ${expected}`, async () => (await labels()) === expected.join())
}

tutorialTest("the tutorial's commands print what it says, and its map is live", async t => {
  const database = await startPostgis()
  t.teardown(() => database.stop())
  const browser = await launchChromium()
  t.teardown(() => browser.close())
  const terminal = new Terminal(builtClone())
  t.teardown(() => terminal.close())

  const inTown = ['Bee 90%', 'Elk 10%', 'Fox 60%', 'Owl 100%']
  const pages = []
  const checks = [
    map => showsLabels(map, inTown),
    async cluster => {
      // Yak has ridden in since the map was opened.
      await showsLabels(pages[0], [...inTown, 'Yak 60%'])
      await cluster.getByText('2 peers', { exact: true }).waitFor({ timeout: 120_000 })
    }
  ]

  async function open(url) {
    const page = await browser.newPage()
    page.on('pageerror', error => t.fail(error.stack))
    await page.route(
      ({ hostname }) => hostname !== '127.0.0.1',
      route => route.abort().then(() => t.fail(`the page asked for ${route.request().url()}`))
    )
    await page.goto(url, { timeout: 0 })
    pages.push(page)
    await checks[pages.length - 1](page)
  }

  const actions = { sh: text => terminal.paste(text), text: text => terminal.shows(text), open }
  for (const { kind, text } of stepsOf(await tutorialFor(database.url))) await actions[kind](text)

  t.is(pages.length, checks.length)
})
