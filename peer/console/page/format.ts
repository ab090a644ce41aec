import { UNIT_MS } from '../../../runtime/durations.js'
import { UNIT_BYTES } from '../../../runtime/sizes.js'

export const NO_FIGURE = '–'

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en')
}

export function counted(value: number, noun: string, plural = `${noun}s`): string {
  return `${whole(value)} ${Math.round(value) === 1 ? noun : plural}`
}

/** Rounds down, so that 100% is shown only when nothing is missing. */
export function percent(share: number): string {
  return share >= 1 ? '100%' : `${(Math.floor(share * 1000) / 10).toFixed(1)}%`
}

export function perSecond(rate: number): string {
  return `${rate < 10 ? rate.toFixed(1) : whole(rate)}/s`
}

export function duration(ms: number): string {
  if (ms >= 2 * UNIT_MS.m) return `${whole(ms / UNIT_MS.m)} min`
  return ms >= UNIT_MS.s ? `${(ms / UNIT_MS.s).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`
}

export function size(bytes: number): string {
  const { KB, MB } = UNIT_BYTES
  return bytes >= MB ? `${(bytes / MB).toFixed(1)} MB` : `${whole(bytes / KB)} KB`
}

export function distance(meters: number): string {
  return meters >= 1000 ? `${(meters / 1000).toFixed(1)} km` : `${whole(meters)} m`
}

/** The end of a peer's id, since all ids start alike. */
export function peerName(id: string): string {
  return id.slice(-5)
}
