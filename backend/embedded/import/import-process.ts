import { fork } from 'node:child_process'
import { DiscoError, type ErrorKind } from '../../../runtime/errors.js'
import type { ImportJob, ReportProgress } from './importer.js'

export type ImportMessage =
  { is: 'progress'; fraction: number; features: number } | { is: 'failure'; kind: ErrorKind; message: string }

const MAX_STDERR_CHARACTERS = 4096

/**
 * Imports in a child process, which frees all its memory when it ends, can be killed at any moment, and cannot crash
 * the peer. The promise settles only once that process has exited.
 */
export function importInChild(job: ImportJob, signal: AbortSignal | undefined, report: ReportProgress): Promise<void> {
  signal?.throwIfAborted()
  return new Promise((resolve, reject) => {
    const child = fork(new URL('./child-main.js', import.meta.url), {
      execArgv: ['--max-semi-space-size=8'],
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      env: { ...process.env, SQLITE_TMPDIR: job.scratchDir }
    })
    let failure: Error | undefined
    let stderr = ''
    const stop = (reason: unknown): void => {
      failure ??= reason as Error
      child.kill('SIGKILL')
    }
    const onAbort = (): void => stop(signal?.reason)
    signal?.addEventListener('abort', onAbort)
    child.stderr?.on('data', (chunk: Buffer) => {
      stderr = (stderr + chunk.toString()).slice(0, MAX_STDERR_CHARACTERS)
    })
    child.on('message', (message: ImportMessage) => {
      try {
        if (message.is === 'failure') failure ??= new DiscoError(message.kind, message.message)
        else if (failure === undefined) report(message.fraction, message.features)
      } catch (error) {
        stop(error)
      }
    })
    child.on('error', error => {
      failure ??= new DiscoError('unavailable', `cannot run the import: ${error.message}`)
    })
    child.on('close', (code, signalName) => {
      signal?.removeEventListener('abort', onAbort)
      if (failure !== undefined) return reject(failure)
      if (code === 0) return resolve()
      const reason = stderr.includes('out of memory')
        ? 'it ran out of memory'
        : `it ended with ${signalName ?? `status ${code}`}`
      reject(new DiscoError('unavailable', `the import of ${job.path} did not finish: ${reason}`, { cause: stderr }))
    })
    // A send that fails means that the child has died, which 'close' reports.
    child.send(job, () => {})
  })
}
