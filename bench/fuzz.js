// Feeds damaged input to the project's own parsers, in a child process with limits on memory and time. A parser may
// accept its input or refuse it with a DiscoError. Anything else is a fault, printed with the command that replays it.
// Usage: node bench/fuzz.js [--cases 20000] [--seed 1] [--from 0] [TARGET...]
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'

const HEAP_MB = 256
const RESIDENT_MB = 512
const CASE_CPU_MS = 3000
/** The child is killed after this long without output, since a case that hangs cannot report its processor time. */
const SILENCE_MS = 90_000
const SHOWN_FAULTS = 20

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    cases: { type: 'string', default: '20000' },
    seed: { type: 'string', default: '1' },
    from: { type: 'string', default: '0' }
  }
})
const child = spawn(
  process.execPath,
  [
    `--max-old-space-size=${HEAP_MB}`,
    fileURLToPath(new URL('fuzz/child.js', import.meta.url)),
    values.seed,
    values.from,
    values.cases,
    ...positionals
  ],
  { stdio: ['ignore', 'pipe', 'inherit'] }
)
const ended = once(child, 'close')
const watchdog = setTimeout(() => child.kill('SIGKILL'), SILENCE_MS)
const tallies = new Map()
const faults = new Map()
let current
let peakMB = 0

function fault(reason) {
  const kind = `${current?.target}: ${reason}`
  if (!faults.has(kind))
    faults.set(kind, `node bench/fuzz.js --seed ${values.seed} --from ${current?.index} --cases 1 ${current?.target}`)
}

for await (const line of createInterface(child.stdout)) {
  watchdog.refresh()
  const report = JSON.parse(line)
  if ('index' in report) {
    current = report
    continue
  }
  const tally = tallies.get(current.target) ?? { accepted: 0, refused: 0, failed: 0, slowestMs: 0 }
  tallies.set(current.target, tally)
  tally[report.outcome]++
  tally.slowestMs = Math.max(tally.slowestMs, report.cpuMs)
  if (report.outcome === 'failed') fault(report.reason)
  if (report.cpuMs > CASE_CPU_MS) fault(`a case took over ${CASE_CPU_MS} ms`)
  peakMB = Math.max(peakMB, report.residentMB)
  if (peakMB > RESIDENT_MB && child.kill('SIGKILL')) fault(`the process grew past ${RESIDENT_MB} MB`)
}
const [code, signal] = await ended
clearTimeout(watchdog)
if (code !== 0) fault(`the process crashed or hung (${signal ?? `exit code ${code}`})`)

for (const [target, { accepted, refused, failed, slowestMs }] of tallies) {
  console.log(
    `${target.padEnd(12)}${accepted} accepted, ${refused} refused, ${failed} failed; ` +
      `the slowest took ${Math.round(slowestMs)} ms of ${CASE_CPU_MS}`
  )
}
console.log(`At most ${Math.round(peakMB)} MB of ${RESIDENT_MB}. ${faults.size} kinds of fault, target 0.`)
for (const [kind, replay] of [...faults].slice(0, SHOWN_FAULTS)) console.log(`  ${kind}\n    ${replay}`)
process.exitCode = faults.size === 0 ? 0 : 1
