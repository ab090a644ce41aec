// What a process has used, from Linux's /proc. Unlike /status, that can be read while a peer is stalled.
import { readFileSync } from 'node:fs'

const TICKS_PER_SECOND = 100

/** The processor time of a process and of its descendants. */
export function processorSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ')
  // User and system time: its own, and that of the children that have ended.
  const ticks = fields.slice(11, 15).reduce((sum, field) => sum + Number(field), 0)
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? []
  return children.reduce((sum, child) => sum + processorSeconds(child), ticks / TICKS_PER_SECOND)
}

export function peakResidentBytes(pid) {
  return 1024 * Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1])
}
