import { access, constants, stat, writeFile } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { DiscoError, messageOf } from '../runtime/errors.js'
import type { Result } from './engine/result.js'
import { type Options, checkOptions, replayCommand } from './options.js'
import { compare } from './report/comparisons.js'
import { percent } from './report/figures.js'
import { reportPage } from './report/page.js'
import { schemesPage } from './report/schemes-page.js'
import { faultLines, resultLine, resultTable } from './report/terminal.js'
import { trialsPage } from './report/trials-page.js'
import { type Progress, datasetFor, simulate } from './simulate.js'
import type { Dataset } from './workload/data/dataset.js'

const TERMINAL_PROGRESS_MS = 100
const LOGGED_PROGRESS_MS = 5000

/** The flags that do not change what a run does. */
export interface Presentation {
  seeds?: number
  json?: boolean
  report?: string
  verbose?: boolean
}

/** `disco sim`. Results go to standard output, all else to standard error. Returns whether every run passed. */
export async function runSimulations(scenario: string, options: Options, presentation: Presentation): Promise<boolean> {
  const { seeds = 1, json, report, verbose } = presentation
  const { seed: firstSeed = 1 } = options
  checkOptions(options)
  checkOptions({ seed: firstSeed + seeds - 1 })
  if (report !== undefined) await checkReportPath(report, seeds, options.source)
  const dataset = await datasetFor(scenario, options)
  const failures: string[] = []
  const play = async (name: string, own: Options, data = dataset): Promise<Result> => {
    const result = await simulateWithProgress(name, own, data, verbose === true)
    if (!result.passed) failures.push(result.replay)
    return result
  }
  for (let seed = firstSeed; seed < firstSeed + seeds; seed++) {
    const result = await play(scenario, { ...options, seed })
    console.log(json === true ? JSON.stringify(result) : seeds > 1 ? resultLine(result) : resultTable(result))
    if (report === undefined) continue
    if (result.schemes.length + result.trials.length > 0) {
      await writeReport(report, (result.trials.length > 0 ? trialsPage : schemesPage)(result, dataset))
      continue
    }
    // The paper's scenarios have a town of their own size.
    const paperData = options.source === undefined ? await datasetFor('hotspot') : dataset
    const comparisons = await compare(
      scenario,
      { ...options, seed },
      paperData.streets.junctions.length > 0,
      async (name, own) => {
        const replay = replayCommand(name, own)
        if (replay === result.replay) return result
        console.error(`For the report: ${replay}`)
        return await play(name, own, paperData)
      }
    )
    await writeReport(report, reportPage(result, comparisons, dataset))
  }
  if (seeds > 1) console.error(`${seeds - failures.length} of ${seeds} seeds passed.`)
  return failures.length === 0
}

async function writeReport(path: string, page: string): Promise<void> {
  await writeFile(path, page).catch((error: unknown) => {
    throw unwritable(path, messageOf(error))
  })
  console.error(`Wrote ${path}`)
}

async function simulateWithProgress(
  scenario: string,
  options: Options,
  dataset: Dataset,
  isVerbose: boolean
): Promise<Result> {
  const { stderr } = process
  const isLive = stderr.isTTY && !isVerbose
  const clear = isLive ? '\r\x1b[K' : ''
  let shownAtMs = performance.now()
  const onProgress = ({ seconds, peers, queries, hitRate, violations }: Progress): void => {
    if (performance.now() - shownAtMs < (isLive ? TERMINAL_PROGRESS_MS : LOGGED_PROGRESS_MS)) return
    shownAtMs = performance.now()
    const line =
      `${scenario}: ${Math.round(seconds)} s, ${peers} peers, ${queries} queries, ` +
      `hit rate ${percent(hitRate)}, ${violations} faults`
    stderr.write(isLive ? clear + line.slice(0, (stderr.columns || 80) - 1) : `${line}\n`)
  }
  const replay = `Replay: ${replayCommand(scenario, options)}`
  // A promise that a peer rejects and never handles ends the process, as it would a real peer's.
  const onCrash = (): void => {
    console.error(`${clear}The run crashed. ${replay}`)
  }
  process.on('uncaughtExceptionMonitor', onCrash)
  try {
    const result = await simulate(scenario, options, {
      dataset,
      onProgress,
      onLog: isVerbose ? console.error : undefined
    })
    stderr.write(clear)
    if (!result.passed) console.error([...faultLines(result), replay].join('\n'))
    return result
  } finally {
    process.off('uncaughtExceptionMonitor', onCrash)
  }
}

/** Called before the runs, so that minutes of simulation are not lost to a mistyped path. */
async function checkReportPath(path: string, seeds: number, source: string | undefined): Promise<void> {
  if (seeds > 1) throw new DiscoError('invalid', '--report describes one run, so it cannot go with --seeds.')
  if (source !== undefined && resolve(source) === resolve(path)) throw unwritable(path, 'it is the source')
  const existing = await stat(path).catch(() => undefined)
  if (path === '' || existing?.isDirectory() === true)
    throw unwritable(path, 'give the name of a file, such as report.html')
  await access(existing === undefined ? `${dirname(path)}/` : path, constants.W_OK).catch((error: unknown) => {
    throw unwritable(
      path,
      (error as NodeJS.ErrnoException).code === 'ENOENT' ? 'its folder does not exist' : messageOf(error)
    )
  })
}

function unwritable(path: string, reason: string): DiscoError {
  return new DiscoError('invalid', `Cannot write the report to "${path}": ${reason}.`)
}
