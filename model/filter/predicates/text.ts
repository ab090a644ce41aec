import type { Steps } from '../../../runtime/steps.js'
import { compareText } from '../../feature/feature.js'

/** Long text is worked through in chunks of about this many characters. */
const CHUNK_LENGTH = 4096
const NOT_ASCII = /[\u0080-\uffff]/
/** In the rest of Latin-1, only `ß` folds to anything but its lower case. */
const MICRO_OR_PAST_LATIN_1 = /[\u00b5\u0100-\uffff]/

/** Unicode's full case folding, so that `Straße` equals `STRASSE`. The dotless i has no other case in it. */
export function foldCase(text: string): string {
  if (!MICRO_OR_PAST_LATIN_1.test(text)) return text.toLowerCase().replaceAll('ß', 'ss')
  return text.replace(/[^ı]+/g, run => run.toLowerCase().toUpperCase().toLowerCase()).replaceAll('ς', 'σ')
}

/**
 * The blocks of combining accents. Marks that are letters in their script, such as Indic vowels, are not among them.
 */
const ACCENTS = /[\u0300-\u036f]|[\u1ab0-\u1aff]|[\u1dc0-\u1dff]|[\u20d0-\u20ff]|[\ufe20-\ufe2f]/g
/** Letters with a stroke, which Unicode does not decompose. */
const STROKED = 'øØłŁđĐħĦŧŦ'
const UNSTROKED = 'oOlLdDhHtT'
const STROKED_LETTER = new RegExp(`[${STROKED}]`, 'g')

/** Normalising sorts each run of marks in quadratic time, so a run longer than any script has is cut. */
const PIECE = /\P{M}*\p{M}{0,30}/gu

export function foldAccents(text: string): string {
  if (!NOT_ASCII.test(text)) return text
  return text.length <= 30 ? foldPiece(text) : text.replace(PIECE, foldPiece)
}

function foldPiece(text: string): string {
  return text
    .normalize('NFD')
    .replace(ACCENTS, '')
    .replace(STROKED_LETTER, letter => UNSTROKED[STROKED.indexOf(letter)])
    .normalize('NFC')
}

/** A character that never combines with the one before it: no mark, and no vowel or final of Hangul or Kirat Rai. */
const STARTER = /[^\p{M}\u1160-\u11ff\u{16d67}\u{16d68}]/gu

/** `fold(text)`, a chunk at a time. */
export function* foldInSteps(text: string, fold: (text: string) => string): Steps<string> {
  let folded = ''
  let isSame = true
  for (let start = 0; start < text.length;) {
    STARTER.lastIndex = start + CHUNK_LENGTH
    const cut = STARTER.exec(text)?.index ?? text.length
    // The last chunk is kept long, since `foldAccents` does not cut a short text into pieces.
    const chunk = text.slice(start, text.length - cut > 30 ? cut : text.length)
    const result = fold(chunk)
    isSame &&= result === chunk
    folded += result
    start += chunk.length
    yield
  }
  // Folds of folds soon change nothing, and then share one string.
  return isSame ? text : folded
}

/** `compareText(a, b)`, a chunk at a time. */
export function* compareInSteps(a: string, b: string): Steps<number> {
  for (let at = 0; ; at += CHUNK_LENGTH) {
    const left = a.slice(at, at + CHUNK_LENGTH)
    const right = b.slice(at, at + CHUNK_LENGTH)
    if (left !== right || left === '') return compareText(left, right)
    yield
  }
}
