import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** A phone's network: a loopback relay in front of a peer that counts the bytes both ways, and can be made to fail. */
export class Relay {
  bytes = 0
  connections = 0
  /** One of `open`, `cut` (resets connections), `silent` (drops all bytes) and `deaf` (drops the peer's bytes). */
  state = 'open'
  #sockets = new Set()
  #server = createServer(phone => this.#accept(phone))

  static async to(peerUrl) {
    const relay = Object.assign(new Relay(), { peerUrl })
    await once(relay.#server.listen(0, '127.0.0.1'), 'listening')
    return Object.assign(relay, { url: `http://127.0.0.1:${relay.#server.address().port}` })
  }

  cut() {
    this.state = 'cut'
    for (const socket of this.#sockets) socket.destroy()
  }

  /** Accepts new connections again. The old ones are reset, since they have lost bytes. */
  restore() {
    this.cut()
    this.state = 'open'
  }

  async close() {
    this.cut()
    await new Promise(resolve => this.#server.close(resolve))
  }

  #accept(phone) {
    this.connections++
    if (this.state === 'cut') return phone.destroy()
    const peer = connect(Number(new URL(this.peerUrl).port), '127.0.0.1')
    for (const [from, to] of [
      [phone, peer],
      [peer, phone]
    ]) {
      this.#sockets.add(from.setNoDelay())
      from
        .on('error', () => {})
        .on('close', () => {
          this.#sockets.delete(from)
          to.end()
        })
        .on('data', chunk => {
          if (this.state === 'silent' || (this.state === 'deaf' && from === peer)) return
          this.bytes += chunk.length
          to.write(chunk)
        })
    }
  }
}

/** The SDK's storage interface over a Map, which outlives a client as a phone's storage outlives an app. */
export function mapStorage(entries = new Map()) {
  return {
    entries,
    keys: async () => [...entries.keys()],
    get: async key => entries.get(key),
    set: async (key, bytes) => {
      entries.set(key, bytes)
    },
    delete: async key => {
      entries.delete(key)
    }
  }
}
