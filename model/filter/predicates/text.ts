/** Unicode's full case folding, so that `Straße` equals `STRASSE`. The dotless i has no other case in it. */
export function foldCase(text: string): string {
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
  return text.length <= 30 ? foldPiece(text) : text.replace(PIECE, foldPiece)
}

function foldPiece(text: string): string {
  return text
    .normalize('NFD')
    .replace(ACCENTS, '')
    .replace(STROKED_LETTER, letter => UNSTROKED[STROKED.indexOf(letter)])
    .normalize('NFC')
}

/**
 * LIKE: `%` is any run of characters, `_` is one code point, and `\` makes the next character plain.
 * The pattern runs as an automaton with one bit a state, so text is read once and nothing backtracks.
 */
export function compileLike(pattern: string): (text: string) => boolean {
  // Bit i is set while the first i characters of the pattern, `%` aside, have been matched.
  const words = (pattern.length >> 5) + 1
  const staying = new Int32Array(words)
  const enteredByAny = new Int32Array(words)
  const enteredBy = new Map<number, Int32Array>()
  const setBit = (bits: Int32Array, bit: number): void => {
    bits[bit >> 5] |= 1 << bit
  }
  let last = 0
  for (const [token] of pattern.matchAll(/\\?[^]/gu)) {
    if (token === '%') setBit(staying, last)
    else if (token === '_') setBit(enteredByAny, ++last)
    else {
      const character = token.codePointAt(token.length > 1 && token[0] === '\\' ? 1 : 0) as number
      const bits = enteredBy.get(character) ?? new Int32Array(words)
      enteredBy.set(character, bits)
      setBit(bits, ++last)
    }
  }

  const states = new Int32Array(words)
  return text => {
    states.fill(0)
    states[0] = 1
    for (let i = 0; i < text.length; i++) {
      const character = text.codePointAt(i) as number
      if (character > 0xffff) i++
      const entered = enteredBy.get(character) ?? enteredByAny
      let carry = 0
      let alive = 0
      for (let word = 0; word < words; word++) {
        const before = states[word]
        alive |= states[word] =
          (((before << 1) | carry) & (entered[word] | enteredByAny[word])) | (before & staying[word])
        carry = before >>> 31
      }
      if (alive === 0) return false
    }
    return (states[last >> 5] & (1 << last)) !== 0
  }
}
