import { once } from 'node:events'
import { get } from 'node:http'
import { WebSocket } from 'ws'
import { RemoteWatches } from '../../dist/push/rules/remote-watches.js'
import { LimitCounter } from '../../dist/runtime/limit-counter.js'
import { systemClock as clock } from '../../dist/runtime/system-clock.js'
import { Channel } from '../../dist/wire/rpc/channel.js'
import { GATEWAY_PATH, GATEWAY_PROTOCOL_VERSION } from '../../dist/wire/rpc/protocol.js'
import { eventually } from './processes.js'

const REQUEST_OPTIONS = { maxSilenceMs: 120_000 }

/**
 * Reads server-sent events as the HTML standard says. They gather in `events` as `{ kind, data }`, unless `onEvent`
 * takes them. `next(count)` waits for so many more, and gives each as `kind id`.
 */
export async function openEventStream(url, { headers = {}, onEvent } = {}) {
  const [response] = await once(get(url, { headers, agent: false }), 'response')
  if (response.statusCode !== 200) throw new Error(`${response.statusCode}: ${(await response.toArray()).join('')}`)
  let taken = 0
  let fields = {}
  let rest = ''
  const stream = {
    response,
    events: [],
    lastEventId: headers['last-event-id'],
    ended: new Promise(resolve => response.on('error', () => {}).on('close', resolve)),
    close: () => response.destroy(),
    async next(count) {
      await eventually(`${count} events`, () => stream.events.length >= taken + count)
      return stream.events
        .slice(taken, (taken += count))
        .map(({ kind, data }) => `${kind} ${data.id ?? data.reason ?? ''}`.trim())
    }
  }
  onEvent ??= event => stream.events.push(event)
  response.setEncoding('utf8').on('data', text => {
    const lines = (rest + text).split(/\r\n?|\n/)
    rest = lines.pop()
    for (const line of lines) {
      const [, name, value] = /^([^:]*):? ?(.*)$/s.exec(line)
      if (line !== '') {
        fields[name] = name === 'data' && 'data' in fields ? `${fields.data}\n${value}` : value
        continue
      }
      stream.lastEventId = fields.id ?? stream.lastEventId
      if ('data' in fields) onEvent({ kind: fields.event, data: JSON.parse(fields.data) })
      fields = {}
    }
  })
  return stream
}

/** Watches over the gateway's WebSocket. `connect` may be called again, for another peer. */
export class SocketWatches extends RemoteWatches {
  constructor() {
    super(clock)
  }

  async connect(url) {
    this.close()
    const socket = (this.socket = new WebSocket(url.replace('http', 'ws') + GATEWAY_PATH, { perMessageDeflate: false }))
    await once(socket, 'open')
    const stream = {
      listen: ({ data, close }) =>
        socket
          .on('message', data)
          .on('error', () => {})
          .on('close', () => close('the socket closed')),
      write: bytes => (socket.send(bytes), true),
      close: () => socket.terminate()
    }
    const handler = { notice: message => this.receive(message), closed: () => this.disconnected() }
    const channel = (this.channel = new Channel(stream, handler, { clock, limits: new LimitCounter(), pingMs: 30_000 }))
    await channel.request(
      { type: 'ClientHello', version: GATEWAY_PROTOCOL_VERSION, token: '', catalogTag: '' },
      REQUEST_OPTIONS
    )
    channel.allowLargeMessages()
    this.connected({
      request: message => channel.request(message, REQUEST_OPTIONS),
      notify: message => channel.notify(message)
    })
    return this
  }

  close() {
    this.channel?.close('the client is done')
  }
}
