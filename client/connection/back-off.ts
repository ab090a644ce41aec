/** Doubles with each failure up to 15 s. The jitter keeps the clients of a lost peer from all coming back at once. */
export function backOffMs(failures: number): number {
  return (Math.min(15_000, 250 * 2 ** failures) * (1 + Math.random())) / 2
}
