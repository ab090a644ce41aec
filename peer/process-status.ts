/** What /status tells of the process, which other peers or the host of a library may share. */
export interface ProcessStatus {
  startedMs: number
  cpuMs: number
  residentBytes: number
  heapBytes: number
  externalBytes: number
  /** Sockets, timers and requests that keep the event loop alive. */
  handles: number
}

export function processStatus(): ProcessStatus {
  const { rss, heapUsed, external } = process.memoryUsage()
  const { user, system } = process.cpuUsage()
  return {
    startedMs: Math.round(performance.timeOrigin),
    cpuMs: Math.round((user + system) / 1000),
    residentBytes: rss,
    heapBytes: heapUsed,
    externalBytes: external,
    handles: process.getActiveResourcesInfo().length
  }
}
