// The one Huffman code in which `Deflater` writes, so that bits from different times can stand in one block. It suits
// GeoJSON, whose literals are mostly digits. It is not learnt from the data: every answer carries it, so it would tell
// a client something of features that it has not been sent. RFC 1951 defines the terms.

export const MIN_MATCH = 4
export const MAX_MATCH = 258
export const WINDOW_BYTES = 32 * 1024
export const MAX_CODE_BITS = 15

const END_SYMBOL = 256
const REPEAT_SYMBOL = 16
/** The order in which a block's header gives the code for code lengths. */
const HEADER_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15]

/** How common each byte is as a literal, relative to the other symbols. The first row that fits counts. */
const BYTE_WEIGHTS: Array<[RegExp, number]> = [
  [/\d/, 620],
  [/[,.\]]/, 60],
  [/[ "aeinorst]/, 48],
  [/[-:[_cdghlmpu]/, 20],
  [/[/a-z{}]/, 8],
  [/[A-Z]/, 3],
  [/[!-~\x80-\xf0]/, 1.5],
  [/[^]/, 0.5]
]
/** The same for the 29 symbols of a match's length, and the 30 of its distance. */
const LENGTH_WEIGHTS = [
  1, 130, 130, 240, 520, 450, 150, 60, 80, 40, 30, 30, 80, 120, 60, 40, 40, 30, 80, 80, 100, 80, 20, 8, 4, 2, 2, 2, 2
]
const DISTANCE_WEIGHTS = [
  1, 1, 1, 1, 1, 1, 2, 4, 250, 50, 60, 50, 60, 50, 70, 60, 70, 40, 30, 25, 25, 20, 20, 15, 15, 12, 12, 10, 8, 6
]

/** Bits to write, first bit lowest, times 32, plus their number. There are at most 24. */
export type Code = number

const symbolBits = codeLengths([
  ...Array.from({ length: 256 }, (_, byte) => BYTE_WEIGHTS.find(([kind]) => kind.test(String.fromCharCode(byte)))![1]),
  0.5,
  ...LENGTH_WEIGHTS
])
const distanceBits = codeLengths(DISTANCE_WEIGHTS)
const symbolCodes = canonicalCodes(symbolBits)

export const LITERAL_CODES = Int32Array.from(symbolCodes.slice(0, END_SYMBOL))
export const END_OF_BLOCK = symbolCodes[END_SYMBOL]
/** By length and by distance, with their extra bits. */
export const LENGTH_CODES = withExtraBits(symbolCodes.slice(END_SYMBOL + 1), 3, 4, MAX_MATCH)
export const DISTANCE_CODES = withExtraBits(canonicalCodes(distanceBits), 1, 2, WINDOW_BYTES)
// The longest match has a symbol of its own.
LENGTH_CODES[MAX_MATCH] = symbolCodes.at(-1)!

/** What opens a stream's only block, and declares the code. */
export const BLOCK_HEADER = blockHeader()

function codeOf(value: number, bits: number): Code {
  return (value << 5) | bits
}

function followedBy(code: Code, value: number, bits: number): Code {
  return code + codeOf(value << (code & 31), bits)
}

/** Huffman's algorithm. The weights above are close enough together that no code comes out too long. */
function codeLengths(weights: number[]): number[] {
  const lengths = weights.map(() => 0)
  const trees = weights.map((weight, symbol) => ({ weight, symbols: [symbol] }))
  while (trees.length > 1) {
    const [a, b] = trees.sort((a, b) => b.weight - a.weight).splice(-2)
    const symbols = [...a.symbols, ...b.symbols]
    for (const symbol of symbols) lengths[symbol]++
    trees.push({ weight: a.weight + b.weight, symbols })
  }
  return lengths
}

/** Codes count upwards in order of length and then of symbol, and are written from their highest bit. */
function canonicalCodes(lengths: number[]): Code[] {
  const codes = lengths.map(() => 0)
  for (let bits = 1, next = 0; bits <= MAX_CODE_BITS; bits++, next *= 2) {
    lengths.forEach((length, symbol) => {
      if (length !== bits) return
      let reversed = 0
      for (let bit = 0; bit < bits; bit++) reversed = (reversed << 1) | ((next >> bit) & 1)
      codes[symbol] = codeOf(reversed, bits)
      next++
    })
  }
  return codes
}

/** The first two groups of symbols stand for one value each, and every further group takes one more extra bit. */
function withExtraBits(codes: Code[], least: number, groupSize: number, most: number): Int32Array {
  const table = new Int32Array(most + 1)
  for (let symbol = 0, value = least; value <= most; symbol++) {
    const bits = Math.max(0, Math.floor(symbol / groupSize) - 1)
    for (let extra = 0; extra < 1 << bits; extra++) table[value++] = followedBy(codes[symbol], extra, bits)
  }
  return table
}

function blockHeader(): Code[] {
  // Every symbol has a code, so only the lengths 1 to 15 and "repeat" occur: sixteen symbols of four bits.
  const headerBits = HEADER_ORDER.map((_, symbol) => (symbol >= 1 && symbol <= REPEAT_SYMBOL ? 4 : 0))
  const headerCodes = canonicalCodes(headerBits)
  const isFinal = codeOf(1, 1)
  const hasOwnCode = codeOf(2, 2)
  const header = [
    isFinal,
    hasOwnCode,
    codeOf(symbolBits.length - 257, 5),
    codeOf(distanceBits.length - 1, 5),
    codeOf(HEADER_ORDER.length - 4, 4),
    ...HEADER_ORDER.map(symbol => codeOf(headerBits[symbol], 3))
  ]
  const lengths = [...symbolBits, ...distanceBits]
  for (let at = 0; at < lengths.length;) {
    let repeats = 0
    while (at > 0 && repeats < 6 && lengths[at + repeats] === lengths[at - 1]) repeats++
    header.push(repeats < 3 ? headerCodes[lengths[at]] : followedBy(headerCodes[REPEAT_SYMBOL], repeats - 3, 2))
    at += repeats < 3 ? 1 : repeats
  }
  return header
}
