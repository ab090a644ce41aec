import { TextDecoder } from 'node:util'
import { DiscoError } from '../../runtime/errors.js'
import type { ReadOptions } from './layer.js'

/** One feature, line or row may take up this much of a file. */
export const MAX_FEATURE_BYTES = 128 * 1024 * 1024

const NAME_THE_ENCODING = "name the file's encoding, as in --encoding windows-1252, or save it as UTF-8"

/** The start of the text, for detecting its format. Bytes that do not decode are replaced. */
export function headText(options: ReadOptions): string {
  return decoderOf(options, false)
    .decode(options.input.head, { stream: true })
    .replace(/^\ufeff+/, '')
}

/** The file's text in pieces, without a byte-order mark. A code page is never guessed. */
export async function* textChunks(
  options: ReadOptions,
  progress?: (fraction: number) => void
): AsyncGenerator<string, void> {
  const decoder = decoderOf(options, true)
  let line = 1
  const decode = (bytes?: Buffer): string => {
    try {
      return decoder.decode(bytes, { stream: bytes !== undefined })
    } catch {
      if (bytes === undefined)
        throw new DiscoError('invalid', 'the file is truncated: it ends in the middle of a character')
      // The piece may begin in the middle of a character, which is no fault.
      const text = decoderOf(options, false).decode(bytes)
      const at = Math.max(0, text.indexOf('\ufffd', line > 1 ? 3 : 0))
      const excerpt =
        /[^\r\n]{0,20}$/.exec(text.slice(Math.max(0, at - 20), at))?.[0] + text.slice(at, at + 20).split(/[\r\n]/)[0]
      throw new DiscoError(
        'invalid',
        `line ${line + countLineBreaks(text, at)} is not ${decoder.encoding.toUpperCase()} text, at ` +
          `${JSON.stringify(excerpt)}: ${NAME_THE_ENCODING}`
      )
    }
  }
  let isFirst = true
  for await (const bytes of options.input.chunks(progress)) {
    const text = decode(bytes)
    line += countLineBreaks(text)
    yield isFirst ? text.replace(/^\ufeff+/, '') : text
    isFirst = false
  }
  yield decode()
}

export function countLineBreaks(text: string, end = text.length): number {
  let count = 0
  for (let at = text.indexOf('\n'); at >= 0 && at < end; at = text.indexOf('\n', at + 1)) count++
  return count
}

/** Decodes the text of one field of a binary format. */
export type DecodeText = (bytes: Uint8Array, column: string) => string

export function fieldDecoder(encoding = 'utf-8'): DecodeText {
  const decoder = decoderFor(encoding, true)
  return (bytes, column) => {
    try {
      // Outside a stream, some versions of Node read windows-1252 as Latin-1.
      return decoder.encoding === 'utf-8'
        ? decoder.decode(bytes)
        : decoder.decode(bytes, { stream: true }) + decoder.decode()
    } catch {
      throw new DiscoError(
        'invalid',
        `${JSON.stringify(column)} is not ${decoder.encoding.toUpperCase()} text: ${NAME_THE_ENCODING}`
      )
    }
  }
}

function decoderOf({ input, file }: ReadOptions, fatal: boolean): TextDecoder {
  return decoderFor(markedEncodingOf(input.head) ?? file.encoding ?? 'utf-8', fatal)
}

function decoderFor(encoding: string, fatal: boolean): TextDecoder {
  try {
    return new TextDecoder(encoding, { fatal })
  } catch {
    throw new DiscoError(
      'invalid',
      `the encoding ${JSON.stringify(encoding)} is not supported; ` +
        'utf-8, utf-16le, windows-1252, iso-8859-15, shift_jis and the other WHATWG encodings are'
    )
  }
}

/** Detects an encoding by its byte-order mark, or by the zero bytes that only UTF-16 puts between Latin letters. */
function markedEncodingOf(head: Buffer): string | undefined {
  const start = head.toString('hex', 0, 4)
  if (start === 'fffe0000' || start === '0000feff') return 'utf-32'
  if (start.startsWith('efbbbf')) return 'utf-8'
  if (/^fffe|^(?!00)..00(?!00)..00/.test(start)) return 'utf-16le'
  if (/^feff|^00(?!00)..00(?!00)../.test(start)) return 'utf-16be'
  return undefined
}
