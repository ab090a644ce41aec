import { DiscoError, type ErrorKind, quote } from './errors.js'

const SPACE = /[\s\u0085]*/y
const NUMBER = /[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?/y
const WORD = /[\p{L}\p{Nl}_:][\p{L}\p{N}\p{M}\p{Pc}:.]*/uy

/** Reads tokens from left to right, skipping white space. Its errors give the position, counted from 1. */
export class Scanner {
  /** Where the next token starts. */
  at = 0

  /** `subject` names the text in errors. */
  constructor(
    readonly text: string,
    private readonly subject: string
  ) {
    this.advance(0)
  }

  get isDone(): boolean {
    return this.at >= this.text.length
  }

  sees(symbol: string): boolean {
    return this.text.startsWith(symbol, this.at)
  }

  accept(symbol: string): boolean {
    if (!this.sees(symbol)) return false
    this.advance(symbol.length)
    return true
  }

  expect(symbol: string, expected = `"${symbol}"`): void {
    if (!this.accept(symbol)) throw this.unexpected(expected)
  }

  /** The next word as it is written, without taking it. */
  peekWord(): string | undefined {
    return this.peek(WORD)
  }

  /** Takes the next word if it is `keyword`, in any case. */
  acceptWord(keyword: string): boolean {
    const word = this.peekWord()
    return word?.toUpperCase() === keyword && this.accept(word)
  }

  /** Takes the next token if it is a number, and gives its text. */
  acceptNumber(): string | undefined {
    const token = this.peek(NUMBER)
    if (token === undefined) return undefined
    if (this.text[this.at + token.length] === '.')
      throw this.error(`the number ${quote(this.peek(/[^\s,()]+/y) ?? '')} is malformed`)
    if (!Number.isFinite(Number(token))) throw this.error('the number is too large')
    this.advance(token.length)
    return token
  }

  number(): number {
    const token = this.acceptNumber()
    if (token === undefined) throw this.unexpected('a number')
    return Number(token)
  }

  /** One or more items between parentheses, with commas. */
  list<Item>(item: () => Item): Item[] {
    this.expect('(')
    const items = [item()]
    while (this.accept(',')) items.push(item())
    this.expect(')', '"," or ")"')
    return items
  }

  advance(length: number): void {
    this.at += length
    this.at += this.peek(SPACE)?.length ?? 0
  }

  unexpected(expected: string): DiscoError {
    const token = this.peekWord() ?? this.peek(NUMBER) ?? this.peek(/[^]/uy)
    return this.error(`expected ${expected}, found ${token === undefined ? 'the end' : quote(token)}`)
  }

  error(message: string, at = this.at, kind: ErrorKind = 'invalid'): DiscoError {
    return new DiscoError(kind, `${this.subject}, at position ${at + 1}: ${message}`)
  }

  private peek(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.at
    return pattern.test(this.text) ? this.text.slice(this.at, pattern.lastIndex) : undefined
  }
}

export function isNumberText(text: string): boolean {
  NUMBER.lastIndex = 0
  return NUMBER.test(text) && NUMBER.lastIndex === text.length && Number.isFinite(Number(text))
}
