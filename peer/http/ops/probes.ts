// Liveness and readiness probes. They need no token, so they answer with one word and reveal nothing about the data.
import type { ServerResponse } from 'node:http'

export interface ProbeResult {
  passes: boolean
  word: string
}

export type Probe = (state: { isReady: boolean; isDraining: boolean }) => ProbeResult

export const liveness: Probe = () => ({ passes: true, word: 'alive' })

export const readiness: Probe = ({ isReady, isDraining }) => ({
  passes: isReady,
  word: isReady ? 'ready' : isDraining ? 'draining' : 'starting'
})

export function sendProbeResult(response: ServerResponse, { passes, word }: ProbeResult): void {
  const headers = ['Content-Type', 'text/plain', 'Content-Length', String(word.length + 1), 'Cache-Control', 'no-store']
  response.writeHead(passes ? 200 : 503, passes ? headers : [...headers, 'Retry-After', '1']).end(`${word}\n`)
}
