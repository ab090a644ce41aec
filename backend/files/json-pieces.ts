/** Cuts a stream of JSON text into pieces that are small enough to parse, so that no file is held in memory whole. */
import { DiscoError } from '../../runtime/errors.js'
import { MAX_FEATURE_BYTES, countLineBreaks } from './text.js'

/** JSON text small enough to parse, and the line on which it starts. */
export interface JsonPiece {
  /**
   * An `item` is an element of a top-level array or `features` array. Its `document` follows, with that array empty.
   */
  role: 'item' | 'document'
  text: string
  line: number
}

export interface JsonSplitter {
  /** Returns the pieces that the text completes. */
  push: (text: string) => JsonPiece[]
  end: () => JsonPiece[]
}

export const RECORD_SEPARATOR = '\x1e'

/** Splits at every separator, so that a broken line spoils no other. */
export class LineSplitter implements JsonSplitter {
  private rest = ''
  private line = 1

  constructor(private readonly separator: string) {}

  push(text: string): JsonPiece[] {
    const texts = text.split(this.separator)
    texts[0] = this.rest + texts[0]
    this.rest = texts.pop() ?? ''
    checkSize(this.rest, this.line)
    return texts.flatMap(piece => {
      const { line } = this
      this.line += this.separator === RECORD_SEPARATOR ? countLineBreaks(piece) : 1
      const trimmed = (piece.charCodeAt(piece.length - 1) === END_OF_FILE ? piece.slice(0, -1) : piece).trim()
      return trimmed === '' ? [] : [{ role: 'document', text: trimmed, line }]
    })
  }

  end(): JsonPiece[] {
    return this.push(this.separator)
  }
}

const [
  NEWLINE,
  END_OF_FILE,
  SPACE,
  QUOTE,
  COMMA,
  OPEN_ARRAY,
  BACKSLASH,
  CLOSE_ARRAY,
  OPEN_OBJECT,
  CLOSE_OBJECT,
  BYTE_ORDER_MARK
] = [...'\n\x1a ",[\\]{}\ufeff'].map(character => character.charCodeAt(0))

/** Follows only quotes and brackets, to cut documents of any size into pieces; `JSON.parse` checks each piece. */
export class DocumentSplitter implements JsonSplitter {
  private line = 1
  private depth = 0
  private isInString = false
  private isEscaped = false
  /** The depth of the items while inside their array, and 0 outside it. */
  private itemDepth = 0
  private document = ''
  private documentLine = 1
  private item = ''
  /** 0 until the item's first character. */
  private itemLine = 0

  push(text: string): JsonPiece[] {
    const pieces: JsonPiece[] = []
    let { line, depth, isInString, isEscaped } = this
    let from = 0
    for (let i = 0; i < text.length; i++) {
      const code = text.charCodeAt(i)
      if (isInString) {
        if (code === NEWLINE)
          throw new DiscoError('invalid', `line ${line} is not valid JSON: a string has no closing quote`)
        if (isEscaped) isEscaped = false
        else if (code === BACKSLASH) isEscaped = true
        else if (code === QUOTE) isInString = false
        continue
      }
      if (code <= SPACE) {
        if (code === NEWLINE) line++
        continue
      }
      if (depth === 0) {
        if (code === END_OF_FILE || code === BYTE_ORDER_MARK) continue
        if (code !== OPEN_OBJECT && code !== OPEN_ARRAY) {
          throw new DiscoError(
            'invalid',
            `line ${line} is not valid JSON: ${JSON.stringify(text.slice(i, i + 20))} stands outside any object`
          )
        }
        from = i
        this.documentLine = line
      } else if (depth === this.itemDepth) {
        if (code === COMMA || code === CLOSE_ARRAY || code === CLOSE_OBJECT) {
          if (this.itemLine > 0)
            pieces.push({ role: 'item', text: this.item + text.slice(from, i), line: this.itemLine })
          this.item = ''
          this.itemLine = 0
          from = i
          if (code !== COMMA) this.itemDepth = 0
        } else if (this.itemLine === 0) {
          this.itemLine = line
          from = i
        }
      }
      if (code === QUOTE) {
        isInString = true
      } else if (code === OPEN_OBJECT || code === OPEN_ARRAY) {
        if (++depth <= 2 && code === OPEN_ARRAY && this.itemDepth === 0) {
          this.document += text.slice(from, (from = i + 1))
          if (depth === 1 || /"features"\s*:\s*\[$/.test(this.document.slice(-256))) this.itemDepth = depth
        }
      } else if ((code === CLOSE_OBJECT || code === CLOSE_ARRAY) && --depth === 0) {
        pieces.push({ role: 'document', text: this.document + text.slice(from, i + 1), line: this.documentLine })
        this.document = ''
      }
    }
    if (this.itemLine > 0) checkSize((this.item += text.slice(from)), this.itemLine)
    else if (depth > 0 && this.itemDepth === 0) checkSize((this.document += text.slice(from)), this.documentLine)
    Object.assign(this, { line, depth, isInString, isEscaped })
    return pieces
  }

  end(): JsonPiece[] {
    if (this.depth === 0) return []
    const opened =
      this.itemLine > 0
        ? `the feature that starts on line ${this.itemLine}`
        : `what starts on line ${this.documentLine}`
    throw new DiscoError(
      'invalid',
      `the file is truncated, or lacks a bracket: it ends on line ${this.line}, inside ${opened}`
    )
  }
}

function checkSize(text: string, line: number): void {
  if (text.length > MAX_FEATURE_BYTES) {
    throw new DiscoError(
      'too-large',
      `what starts on line ${line} is longer than the ${MAX_FEATURE_BYTES >> 20} MB that one feature may take`
    )
  }
}
