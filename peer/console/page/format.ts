export const NO_FIGURE = '–'

export function whole(value: number): string {
  return Math.round(value).toLocaleString('en')
}

export function counted(value: number, noun: string, plural = `${noun}s`): string {
  return `${whole(value)} ${Math.round(value) === 1 ? noun : plural}`
}

/** Rounds down, so that only all is 100%. */
export function percent(share: number): string {
  return share >= 1 ? '100%' : `${(Math.floor(share * 1000) / 10).toFixed(1)}%`
}

export function perSecond(rate: number): string {
  return `${rate < 10 ? rate.toFixed(1) : whole(rate)}/s`
}

export function duration(ms: number): string {
  if (ms >= 120_000) return `${whole(ms / 60_000)} min`
  return ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms < 10 ? 1 : 0)} ms`
}

export function size(bytes: number): string {
  return bytes >= 2 ** 20 ? `${(bytes / 2 ** 20).toFixed(1)} MB` : `${whole(bytes / 1024)} KB`
}

export function distance(meters: number): string {
  return meters >= 1000 ? `${(meters / 1000).toFixed(1)} km` : `${whole(meters)} m`
}

/** Peer ids all start alike. */
export function peerName(id: string): string {
  return id.slice(-5)
}
