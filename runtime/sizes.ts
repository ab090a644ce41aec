/** Smallest first. */
export const UNIT_BYTES: Record<string, number> = { B: 1, KB: 2 ** 10, MB: 2 ** 20, GB: 2 ** 30, TB: 2 ** 40 }

/** A number with its unit, such as `64MB`, `64m` or `1.5 GiB`, or a bare `0`. `undefined` for any other text. */
export function parseSizeBytes(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?(?:([KMGT])I?B?|B)$/.exec(text === '0' ? '0B' : text.toUpperCase())
  return match === null ? undefined : Math.round(Number(match[1]) * UNIT_BYTES[`${match[2] ?? ''}B`])
}
