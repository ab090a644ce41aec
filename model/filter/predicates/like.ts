import { type Steps, atOnce } from '../../../runtime/steps.js'

/** Up to this length, searching for a pattern's parts is quick even at its worst. */
const MAX_SEARCHED_LENGTH = 256
/** What makes a pattern more than plain parts between `%`s. A lone surrogate must not match half a pair. */
const NOT_PLAIN = /[_\\\p{Cs}]/u
/** Words of state that the automaton updates in one step. */
const STEP_WORDS = 65_536

/** Bit i of a state is set while the first i characters of the pattern, `%` aside, have been matched. */
interface Automaton {
  last: number
  staying: Int32Array
  enteredByAny: Int32Array
  enteredBy: Map<number, Int32Array>
}

/**
 * LIKE: `%` is any run of characters, `_` is one code point, and `\` makes the next character plain.
 * The pattern runs as an automaton with one bit a state, so text is read once and nothing backtracks.
 */
export class LikePattern {
  /** The size of the automaton's state, and so the cost of a character. */
  readonly words: number
  private readonly parts: string[] | undefined
  private automaton: Automaton | undefined

  constructor(private readonly pattern: string) {
    this.words = (pattern.length >> 5) + 1
    this.parts = NOT_PLAIN.test(pattern) ? undefined : pattern.split(/%+/)
  }

  matches(text: string): boolean {
    if (this.parts !== undefined && text.length <= MAX_SEARCHED_LENGTH) return hasParts(text, this.parts)
    return atOnce(this.steps(text))
  }

  *steps(text: string): Steps<boolean> {
    const { words } = this
    const automaton = (this.automaton ??= automatonOf(this.pattern, words))
    const { last } = automaton
    if (text.length < last) return false
    const states = new Array<number>(words).fill(0)
    states[0] = 1
    for (let at = 0; at < text.length;) {
      if (at > 0) yield
      at = advance(automaton, states, text, at, Math.min(text.length, at + Math.ceil(STEP_WORDS / words)))
    }
    return (states[last >> 5] & (1 << last)) !== 0
  }
}

function hasParts(text: string, parts: readonly string[]): boolean {
  const last = parts.length - 1
  if (last === 0) return text === parts[0]
  if (!text.startsWith(parts[0])) return false
  let at = parts[0].length
  for (let i = 1; i < last; i++) {
    at = text.indexOf(parts[i], at)
    if (at < 0) return false
    at += parts[i].length
  }
  return at + parts[last].length <= text.length && text.endsWith(parts[last])
}

function automatonOf(pattern: string, words: number): Automaton {
  const staying = new Int32Array(words)
  const enteredByAny = new Int32Array(words)
  const enteredBy = new Map<number, Int32Array>()
  const setBit = (bits: Int32Array, bit: number): void => {
    bits[bit >> 5] |= 1 << bit
  }
  let last = 0
  for (const token of pattern.match(/\\?[^]/gu) ?? []) {
    if (token === '%') setBit(staying, last)
    else if (token === '_') setBit(enteredByAny, ++last)
    else {
      const character = token.codePointAt(token.length > 1 && token[0] === '\\' ? 1 : 0) as number
      const bits = enteredBy.get(character) ?? new Int32Array(words)
      enteredBy.set(character, bits)
      setBit(bits, ++last)
    }
  }
  return { last, staying, enteredByAny, enteredBy }
}

/** Feeds the text from `at` to `end` to the automaton. Returns where to go on, which is the text's end if it failed. */
function advance(automaton: Automaton, states: number[], text: string, at: number, end: number): number {
  const { staying, enteredByAny, enteredBy } = automaton
  for (; at < end; at++) {
    const character = text.codePointAt(at) as number
    if (character > 0xffff) at++
    const entered = enteredBy.get(character) ?? enteredByAny
    let carry = 0
    let alive = 0
    for (let word = 0; word < states.length; word++) {
      const before = states[word]
      alive |= states[word] =
        (((before << 1) | carry) & (entered[word] | enteredByAny[word])) | (before & staying[word])
      carry = before >>> 31
    }
    if (alive === 0) return text.length
  }
  return at
}
