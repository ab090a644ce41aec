import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'

const BIN = fileURLToPath(new URL('../../dist/peer/cli/main.js', import.meta.url))

const running = new Set()
const folders = new Set()
let defaultFolder

// Also after a failed or timed-out test, so that no process or folder outlives its test file.
process.on('exit', () => {
  for (const { child } of running) child.kill('SIGKILL')
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 3 })
})
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1))

/** A new folder that is removed when this process ends. */
export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'disco-test-'))
  folders.add(folder)
  return folder
}

/** Polls until `condition` gives something truthy, and returns that. */
export async function eventually(what, condition, timeoutMs = 120_000) {
  const deadline = Date.now() + timeoutMs
  for (;;) {
    const value = await condition()
    if (value) return value
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`)
    await sleep(20)
  }
}

/** A real `disco` process. It runs in a temporary folder, and sees no DISCO_* variable but those in `env`. */
export class DiscoProcess {
  stdout = ''
  stderr = ''
  hasEnded = false

  constructor(args, { env = {}, cwd = (defaultFolder ??= temporaryFolder()) } = {}) {
    const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('DISCO_')))
    this.child = spawn(process.execPath, [BIN, ...args], {
      cwd,
      env: { ...inherited, ...env },
      stdio: ['ignore', 'pipe', 'pipe']
    })
    this.pid = this.child.pid
    running.add(this)
    for (const name of ['stdout', 'stderr'])
      this.child[name].setEncoding('utf8').on('data', text => {
        this[name] += text
      })
    /** Resolves to `{ code, signal, stdout, stderr }`. */
    this.ended = new Promise(resolve =>
      this.child.on('close', (code, signal) => {
        running.delete(this)
        this.hasEnded = true
        resolve({ code, signal, stdout: this.stdout, stderr: this.stderr })
      })
    )
  }

  /** The match, once `stream` shows the pattern. Rejects if the process ends first. */
  waitFor(pattern, stream = 'stdout') {
    return eventually(pattern, () => {
      const match = pattern.exec(this[stream])
      if (match === null && this.hasEnded)
        throw new Error(`disco ended before printing ${pattern}:\n${this.stdout}${this.stderr}`)
      return match
    })
  }

  /** For SIGSTOP and SIGCONT. */
  signal(name) {
    this.child.kill(name)
  }

  stop(signal = 'SIGTERM') {
    this.child.kill(signal)
    this.child.kill('SIGCONT')
    return this.ended
  }
}

/** Kills every `disco` that this process started and that still runs. */
export async function stopAllProcesses() {
  await Promise.all([...running].map(disco => disco.stop('SIGKILL')))
}

/** Runs `disco` to its end. */
export function runDisco(args, options) {
  return new DiscoProcess(args, options).ended
}

/**
 * Starts `disco peer`, on a free HTTP port unless told otherwise. Resolves once it serves, with `url`, `address` and
 * `status()`.
 */
export async function startPeerProcess(args, { env, cwd } = {}) {
  const peer = new DiscoProcess(['peer', ...args], { cwd, env: { DISCO_HTTP: '127.0.0.1:0', ...env } })
  const [, url, address] = await peer.waitFor(/(http:\/\/\S+)[^]*--join (\S+) .*\n/)
  const headers = env?.DISCO_READ_TOKEN ? { authorization: `Bearer ${env.DISCO_READ_TOKEN}` } : {}
  return Object.assign(peer, { url, address, status: async () => (await fetch(`${url}/status`, { headers })).json() })
}
