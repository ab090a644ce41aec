// Sends cheap requests to peers, and notes the longest wait. It runs in a thread of its own, so that what the
// benchmark does meanwhile is not taken for a stall.
import { once } from 'node:events'
import { get } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads'

const PAUSE_MS = 5
const TIMEOUT_MS = 20_000
const MAX_PROBES = 50_000
const WARM_UP_PROBES = 20

/**
 * Probes each URL while `work` runs. Gives what `work` gave, and for each URL its `longestMs` and its `failures`: the
 * answers that were not a 200, or never came.
 */
export async function whileProbing(urls, work) {
  const worker = new Worker(new URL(import.meta.url), { workerData: urls })
  try {
    await once(worker, 'message')
    const result = await work()
    worker.postMessage('stop')
    const [waits] = await once(worker, 'message')
    return { result, waits }
  } finally {
    await worker.terminate()
  }
}

async function isAnswered(url) {
  try {
    const [response] = await once(get(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }), 'response')
    await response.toArray()
    return response.statusCode === 200
  } catch {
    return false
  }
}

async function probe(url, stop) {
  const waits = { longestMs: 0, failures: 0 }
  for (let i = 0; i < MAX_PROBES && !stop.aborted; i++) {
    const startedMs = performance.now()
    if (!(await isAnswered(url))) waits.failures++
    waits.longestMs = Math.max(waits.longestMs, performance.now() - startedMs)
    await sleep(PAUSE_MS)
  }
  return waits
}

if (!isMainThread) {
  const stop = new AbortController()
  parentPort.once('message', () => stop.abort())
  for (let i = 0; i < WARM_UP_PROBES; i++) await Promise.all(workerData.map(isAnswered))
  parentPort.postMessage('ready')
  parentPort.postMessage(await Promise.all(workerData.map(url => probe(url, stop.signal))))
}
