// An open-loop load generator: requests leave on schedule, whatever has become of the earlier ones. It uses raw
// sockets, so that it can outrun a peer.
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'

const MAX_CONNECTIONS = 6000
const readBuffer = Buffer.allocUnsafe(1 << 20)

/** One request at a time, with the body thrown away. */
class Connection {
  constructor(port) {
    this.socket = connect({
      host: '127.0.0.1',
      port,
      onread: { buffer: readBuffer, callback: length => this.read(length) }
    })
    this.socket.on('error', () => {}).on('close', () => this.settle?.({ status: 0 }))
  }

  ask(path) {
    this.head = ''
    this.leftBytes = undefined
    this.socket.write(`GET ${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n`)
    return new Promise(resolve => {
      this.settle = resolve
    })
  }

  read(length) {
    if (this.leftBytes === undefined) {
      const earlier = this.head.length
      this.head += readBuffer.latin1Slice(0, Math.min(length, 1024))
      const end = this.head.indexOf('\r\n\r\n')
      if (end < 0) return
      this.leftBytes = end + 4 - earlier + Number(/content-length: (\d+)/i.exec(this.head)[1])
    }
    this.leftBytes -= length
    if (this.leftBytes === 0)
      this.settle({ status: Number(this.head.slice(9, 12)), hasRetryAfter: /\r\nretry-after: \d/i.test(this.head) })
  }
}

/**
 * Resolves to each request's `status` (0 if its connection broke), `dueMs` from the start, and `waitedMs` from then.
 */
export async function openLoad(url, nextPath, { perSecond, seconds }) {
  const port = Number(new URL(url).port)
  const all = []
  const idle = []
  const results = []
  const startedMs = performance.now()
  const elapsedMs = () => performance.now() - startedMs
  let sent = 0
  for (let due = 0; elapsedMs() < 1000 * seconds; await sleep(1)) {
    for (const nowMs = elapsedMs(); (1000 * due) / perSecond <= nowMs; due++) {
      // A request for which there is no connection is left out, and shows as less load offered.
      if (idle.length === 0 && all.length === MAX_CONNECTIONS) continue
      const dueMs = (1000 * due) / perSecond
      const connection = idle.pop() ?? all[all.push(new Connection(port)) - 1]
      sent++
      void connection.ask(nextPath()).then(reply => {
        results.push({ ...reply, dueMs, waitedMs: elapsedMs() - dueMs })
        if (reply.status !== 0) idle.push(connection)
      })
    }
  }
  while (results.length < sent) await sleep(10)
  for (const { socket } of all) socket.destroy()
  return results
}
