// Replays checked requests at a peer with wrk, and confirms that the timed answers were like the checked ones.
import { ok } from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { temporaryFolder } from '../../test/support/processes.js'
import { runWrk } from '../support/load.js'

const CONNECTIONS = 16
/** Headers vary by some digits of an age. Compressed sizes vary with what the cache has compressed ahead. */
const [HEADER_SLACK_BYTES, GZIP_SLACK_SHARE] = [4, 0.1]

export class Replay {
  /** The size of each question's checked answer, with its headers. */
  wireBytes = []
  #folder = temporaryFolder()
  #next = 0

  /**
   * Hits are counted by the peer, because wrk copies each body if it is to read the headers, and that would take
   * processor time from the peer. `readsHeaders` counts them in wrk all the same.
   */
  constructor(peer, questions, { readsHeaders = false } = {}) {
    Object.assign(this, { peer, questions, readsHeaders })
    writeFileSync(join(this.#folder, 'paths'), questions.map(({ path }) => path).join('\n'))
  }

  /** Goes round the requests, from where the last run ended. */
  async run(seconds) {
    const headers = Object.entries({ host: new URL(this.peer.url).host, ...this.questions[0].headers })
    const rest = ` HTTP/1.1\r\n${headers.map(pair => `${pair.join(': ')}\r\n`).join('')}\r\n`
    const countHits = `function response(status, headers)
      if string.find(headers["Cache-Status"] or headers["cache-status"] or "", "hit") then counted = counted + 1 end
    end`
    const result = await runWrk(
      this.peer.url,
      `local requests, sent = {}, ${this.#next}
      for path in io.lines(${JSON.stringify(join(this.#folder, 'paths'))}) do
        requests[#requests + 1] = "GET " .. path .. ${JSON.stringify(rest)}
      end
      function request()
        sent = sent + 1
        return requests[(sent - 1) % #requests + 1]
      end
      ${this.readsHeaders ? countHits : ''}`,
      { seconds, connections: CONNECTIONS }
    )
    const first = this.#next
    this.#next += result.requests
    return { ...result, first }
  }

  /** Like `run`, but fails unless the answers were hits of the checked sizes. */
  async timed(seconds) {
    const counts = async () => (this.readsHeaders ? undefined : (await this.peer.status()).queries)
    const before = await counts()
    const result = await this.run(seconds)
    const after = await counts()
    // The requests that wrk abandons at its end count as failed. It has itself seen that the others were 200s.
    const [hits, answered] = this.readsHeaders
      ? [result.counted, result.requests]
      : [after.hits - before.hits, after.total - after.failed - (before.total - before.failed)]
    ok(result.requests > 0, `no request was answered in ${seconds} s`)
    ok(hits === answered && hits >= result.requests, `${hits} of ${answered} timed answers were hits`)
    this.#checkBytes(result)
    return result
  }

  #checkBytes({ first, requests, bytes }) {
    let expected = 0
    for (let i = first; i < first + requests; i++) expected += this.wireBytes[i % this.wireBytes.length]
    // The answers that were under way at the end are not exactly the last ones asked for.
    const slack =
      CONNECTIONS * this.wireBytes.reduce((a, b) => Math.max(a, b)) +
      HEADER_SLACK_BYTES * requests +
      (this.questions[0].isGzipped ? GZIP_SLACK_SHARE * expected : 0)
    ok(Math.abs(bytes - expected) <= slack, `the timed answers had ${bytes} bytes, and the checked ones ${expected}`)
  }
}
