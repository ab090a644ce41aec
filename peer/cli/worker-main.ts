// The program of one worker of `disco peer --workers`. Its settings, secrets included, come from the supervisor.
import { messageOf } from '../../runtime/errors.js'
import { Worker } from '../workers/worker.js'
import { exitWithError, withoutPasswords } from './failure.js'
import { restrainHeapWhileEvicting } from './heap-growth.js'
import { StderrLog } from './stderr-log.js'

process.removeAllListeners('warning')
process.on('uncaughtException', exitWithError)

// The supervisor was killed. Its lock on the data folder has gone with it, so nothing more may be saved there.
process.on('disconnect', () => process.exit(1))
if (!process.connected) process.exit(1)

const worker = new Worker({
  prepare({ number, logSettings }) {
    const stderrLog = new StderrLog(logSettings, { worker: number })
    const { log } = stderrLog
    stderrLog.takeProcessEvents()
    process.off('uncaughtException', exitWithError).on('uncaughtException', error => {
      log.error({ error: withoutPasswords(messageOf(error)) }, 'the worker failed')
      log.debug({ stack: withoutPasswords(String(error.stack)) }, 'where it failed')
      process.exit(1)
    })
    return { log, onProgress: progress => stderrLog.showProgress(progress) }
  },
  onServing: restrainHeapWhileEvicting
})

// A terminal sends Ctrl-C to the supervisor too, which then stops the workers in good order.
process.on('SIGINT', () => {})
process.on('SIGTERM', () => worker.askToBeReplaced())
