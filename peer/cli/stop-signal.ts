/**
 * A terminal's Ctrl-C reaches both `npx` and the peer, and `npx` passes it on, so a repeat this soon is the same
 * request.
 */
const DUPLICATE_SIGNAL_MS = 500

/** Aborts on SIGINT or SIGTERM. A second one ends the process at once. */
export function stopSignal(): AbortSignal {
  const controller = new AbortController()
  let firstAtMs: number | undefined
  for (const [name, exitCode] of [
    ['SIGINT', 130],
    ['SIGTERM', 143]
  ] as const) {
    process.on(name, () => {
      firstAtMs ??= Date.now()
      if (Date.now() - firstAtMs > DUPLICATE_SIGNAL_MS) process.exit(exitCode)
      controller.abort()
    })
  }
  return controller.signal
}
