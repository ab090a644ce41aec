/** Smallest first. */
export const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }

/** A number with its unit, such as `250ms` or `1.5s`, or a bare `0`. `undefined` for any other text. */
export function parseDurationMs(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)$/.exec(text === '0' ? '0ms' : text)
  return match === null ? undefined : Number(match[1]) * UNIT_MS[match[2]]
}
