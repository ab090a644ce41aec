/** The program that `importInChild` runs. */
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import type { ImportMessage } from './import-process.js'
import { type ImportJob, importFile } from './importer.js'

function send(message: ImportMessage): Promise<void> {
  return new Promise(resolve => process.send?.(message, () => resolve()))
}

async function run(job: ImportJob): Promise<void> {
  try {
    await importFile(job, (fraction, features) => void send({ is: 'progress', fraction, features }))
  } catch (error) {
    const kind = error instanceof DiscoError ? error.kind : 'unavailable'
    await send({ is: 'failure', kind, message: `cannot import ${job.path}: ${messageOf(error)}` })
  }
  process.off('disconnect', abandon)
  // Messages still queued are delivered before the channel closes.
  if (process.connected) process.disconnect()
}

function abandon(): void {
  process.exit(1)
}

// Ctrl-C reaches the whole process group. The parent process decides whether it stops the import.
process.on('SIGINT', () => {})
process.on('disconnect', abandon)
process.once('message', (job: ImportJob) => void run(job))
