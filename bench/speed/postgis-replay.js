// Replays statements at PostGIS as prepared statements, as fast as it answers. pgbench cannot take a list of texts or
// polygons, and the `pg` client would spend the shared processor on decoding answers. So this speaks the protocol
// itself: it sends messages that were encoded ahead of time, and skips over the replies.
import { connect } from 'node:net'
import { availableParallelism } from 'node:os'

const HEADER_BYTES = 5
const [READY, ERROR] = Buffer.from('ZE')
const TIMEOUT_MS = 60_000
const readBuffer = Buffer.allocUnsafe(1 << 20)

const int16 = value => Buffer.from([value >> 8, value])
const int32 = value => Buffer.from([value >> 24, value >> 16, value >> 8, value])

function message(type, ...parts) {
  const body = Buffer.concat(parts.map(part => Buffer.from(part)))
  return Buffer.concat([Buffer.from(type), int32(4 + body.length), body])
}

const STARTUP = message('', int16(3), int16(0), 'user\0postgres\0options\0-c jit=off\0\0')
const SYNC = message('S')

function execution(name, values) {
  const texts = values.map(value => Buffer.from(String(value))).flatMap(text => [int32(text.length), text])
  const bind = message('B', `\0${name}\0`, int16(0), int16(values.length), ...texts, int16(0))
  return Buffer.concat([bind, message('E', '\0', int32(0)), SYNC])
}

class Connection {
  #header = Buffer.alloc(HEADER_BYTES)
  #headerBytes = 0
  #bodyBytesLeft = 0
  #errorText = ''
  #pending

  constructor(port) {
    const onread = { buffer: readBuffer, callback: length => this.#read(length) }
    this.socket = connect({ host: '127.0.0.1', port, noDelay: true, onread })
      .on('error', error => this.#pending?.reject(error))
      .on('close', () => this.#pending?.reject(new Error(`PostGIS closed the connection. ${this.#errorText}`)))
  }

  /** Resolves when the server is ready for more. */
  send(bytes) {
    this.socket.write(bytes)
    return new Promise((resolve, reject) => (this.#pending = { resolve, reject }))
  }

  #read(length) {
    for (let at = 0; at < length;) {
      if (this.#headerBytes < HEADER_BYTES) {
        this.#header[this.#headerBytes++] = readBuffer[at++]
        if (this.#headerBytes === HEADER_BYTES) this.#bodyBytesLeft = this.#header.readInt32BE(1) - 4
      } else {
        const end = Math.min(length, at + this.#bodyBytesLeft)
        if (this.#header[0] === ERROR) this.#errorText += readBuffer.utf8Slice(at, end).replaceAll('\0', ' ')
        this.#bodyBytesLeft -= end - at
        at = end
      }
      if (this.#headerBytes < HEADER_BYTES || this.#bodyBytesLeft > 0) continue
      this.#headerBytes = 0
      if (this.#header[0] !== READY) continue
      if (this.#errorText === '') this.#pending.resolve()
      else this.#pending.reject(new Error(this.#errorText))
    }
  }
}

/** The connections stay open between runs, so that a run pays for neither connecting nor preparing. */
export async function openPostgisReplay({ port }, statements) {
  const texts = [...new Set(statements.map(({ text }) => text))]
  const preparation = Buffer.concat([...texts.map((text, i) => message('P', `s${i}\0${text}\0`, int16(0))), SYNC])
  const executions = statements.map(({ text, values }) => execution(`s${texts.indexOf(text)}`, values))
  const connections = Array.from({ length: 2 * availableParallelism() }, () => new Connection(port))
  const close = () => connections.forEach(({ socket }) => socket.destroy())
  await Promise.all(connections.map(each => each.send(STARTUP).then(() => each.send(preparation))))
  let sent = 0
  return {
    close,
    async run(seconds) {
      const [first, startedMs] = [sent, performance.now()]
      const timer = setTimeout(close, 1000 * seconds + TIMEOUT_MS).unref()
      await Promise.all(
        connections.map(async connection => {
          while (performance.now() - startedMs < 1000 * seconds)
            await connection.send(executions[sent++ % executions.length])
        })
      )
      clearTimeout(timer)
      return { perSecond: (1000 * (sent - first)) / (performance.now() - startedMs) }
    }
  }
}
