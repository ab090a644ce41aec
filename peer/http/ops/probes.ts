import type { ServerResponse } from 'node:http'

/** Liveness and readiness need no token, so they tell one word and nothing of the data. */
export function answerProbe(response: ServerResponse, isWell: boolean, word: string): void {
  const headers = ['Content-Type', 'text/plain', 'Content-Length', String(word.length + 1), 'Cache-Control', 'no-store']
  response.writeHead(isWell ? 200 : 503, isWell ? headers : [...headers, 'Retry-After', '1']).end(`${word}\n`)
}
