import { Scanner } from '../../../runtime/scanner.js'
import type { Collection } from '../../feature/collection.js'
import { isWktTag, readWkt } from '../../geometry/wkt.js'
import type { Expression } from '../expression.js'
import { numericOf } from '../predicates/numbers.js'
import { bindFilter } from './bind.js'
import { type Syntax, Tally, checkDepth, checkLength } from './syntax.js'

/** Longer symbols come before those they begin with. */
const COMPARISON_SYMBOLS = ['<>', '<=', '>=', '!=', '=', '<', '>']
const RESERVED = new Set(['AND', 'OR', 'NOT', 'LIKE', 'BETWEEN', 'IN', 'IS', 'NULL'])
const BARE_LITERAL = /(?:-?[\d.]+|'[^'\\]*') ?[,)]/y
const CONTROLS: Record<string, string> = { a: '\x07', b: '\b', t: '\t', n: '\n', v: '\v', f: '\f', r: '\r' }

export function parseCql2Text(text: string, collection: Collection): Expression {
  checkLength(text)
  return bindFilter(new Parser(text).filter(), collection)
}

/** A recursive descent parser. Conditions and values share one precedence order, so a `(` needs no backtracking. */
class Parser {
  private readonly scanner: Scanner
  private readonly tally = new Tally()
  private depth = 0
  private isInPattern = false

  constructor(text: string) {
    this.scanner = new Scanner(text, 'filter')
  }

  filter(): Syntax {
    const filter = this.disjunction()
    if (!this.scanner.isDone) throw this.scanner.unexpected('an operator, AND, OR or the end')
    return filter
  }

  private get place(): string {
    return `position ${this.scanner.at + 1}`
  }

  private disjunction(): Syntax {
    return this.junction('OR', () => this.junction('AND', () => this.negation()))
  }

  private junction(keyword: string, member: () => Syntax): Syntax {
    const args = [member()]
    while (this.scanner.acceptWord(keyword)) args.push(member())
    return args.length > 1 ? call(args[0].place, keyword, args) : args[0]
  }

  private negation(): Syntax {
    const { place } = this
    return this.scanner.acceptWord('NOT') ? call(place, 'not', [this.nested(() => this.negation())]) : this.predicate()
  }

  private predicate(): Syntax {
    const { scanner } = this
    const left = this.sum()
    const { place } = left
    const symbol = COMPARISON_SYMBOLS.find(known => scanner.accept(known))
    if (symbol !== undefined) return call(place, symbol === '!=' ? '<>' : symbol, [left, this.sum()])
    const isNullTest = scanner.acceptWord('IS')
    const isNegated = scanner.acceptWord('NOT')
    if (isNullTest && !scanner.acceptWord('NULL')) throw scanner.unexpected('NULL')
    const test = isNullTest ? call(place, 'isNull', [left]) : this.keywordTest(left)
    if (!isNegated) return test ?? left
    if (test === undefined) throw scanner.unexpected('LIKE, BETWEEN or IN')
    return call(place, 'not', [test])
  }

  private keywordTest(left: Syntax): Syntax | undefined {
    const { scanner } = this
    if (scanner.acceptWord('LIKE')) {
      this.isInPattern = true
      const pattern = this.sum()
      this.isInPattern = false
      return call(left.place, 'like', [left, pattern])
    }
    if (scanner.acceptWord('BETWEEN')) {
      const low = this.sum()
      if (!scanner.acceptWord('AND')) throw scanner.unexpected('AND')
      return call(left.place, 'between', [left, low, this.sum()])
    }
    if (!scanner.acceptWord('IN')) return undefined
    return call(left.place, 'in', [left, { form: 'list', place: this.place, items: this.list() }])
  }

  private sum(): Syntax {
    return this.chain(['+', '-'], () =>
      this.chain(['*', '/', '%', 'DIV'], () => this.chain(['^'], () => this.primary()))
    )
  }

  private chain(operators: string[], operand: () => Syntax): Syntax {
    let left = operand()
    for (;;) {
      const operator = operators.find(known =>
        known === 'DIV' ? this.scanner.acceptWord(known) : this.scanner.accept(known)
      )
      if (operator === undefined) return left
      left = call(left.place, operator, [left, operand()])
    }
  }

  private primary(): Syntax {
    const { scanner, place } = this
    this.tally.add('nodes', 1, place)
    const number = scanner.acceptNumber()
    if (number !== undefined) return literal(place, numericOf(number))
    if (scanner.sees("'")) return literal(place, this.quoted("'"))
    if (scanner.sees('"')) return { form: 'property', place, name: this.quoted('"') }
    if (scanner.accept('-')) return call(place, '*', [literal(place, -1), this.nested(() => this.primary())])
    if (!scanner.sees('(')) return this.named()
    const items = this.list()
    return items.length === 1 ? items[0] : { form: 'list', place, items }
  }

  /** A word is a function or a geometry only where `(` follows, so `date` and `point` can name properties. */
  private named(): Syntax {
    const { scanner, place } = this
    const { at } = scanner
    const name = scanner.peekWord()
    const keyword = name?.toUpperCase() ?? ''
    if (keyword === 'NULL') throw scanner.error('NULL is not a value; test for it with IS NULL or IS NOT NULL')
    if (name === undefined || RESERVED.has(keyword)) throw scanner.unexpected('a property, a value or "("')
    scanner.advance(name.length)
    if (keyword === 'TRUE' || keyword === 'FALSE') return literal(place, keyword === 'TRUE')
    if (isWktTag(name) && (scanner.sees('(') || /^(Z|M|ZM|EMPTY)$/i.test(scanner.peekWord() ?? ''))) {
      scanner.at = at
      return { form: 'literal', place, operand: { kind: 'shape', geometry: readWkt(scanner) } }
    }
    if (!scanner.sees('(')) return { form: 'property', place, name }
    return call(place, name, this.list())
  }

  private list(): Syntax[] {
    const { scanner } = this
    const { at } = scanner
    if (scanner.accept('(') && scanner.accept(')')) return []
    scanner.at = at
    return this.nested(() => scanner.list(() => this.member()))
  }

  /** A long list is mostly of bare literals, which need not be tried against every operator. */
  private member(): Syntax {
    BARE_LITERAL.lastIndex = this.scanner.at
    return BARE_LITERAL.test(this.scanner.text) ? this.primary() : this.disjunction()
  }

  /** The quote is escaped by doubling it. In a string, `\` also escapes the quote, itself and the control letters. */
  private quoted(mark: string): string {
    const { text, at } = this.scanner
    let value = ''
    let copiedTo = at + 1
    for (let i = at + 1; i < text.length; i++) {
      if (text[i] !== mark && text[i] !== '\\') continue
      const next = text[i + 1]
      if (text[i] === mark && next !== mark) {
        this.scanner.advance(i + 1 - at)
        return value + text.slice(copiedTo, i)
      }
      const escaped = text[i] === mark ? mark : text[i] === '\\' && mark === "'" ? this.escaped(next) : undefined
      if (escaped === undefined) continue
      value += text.slice(copiedTo, i++) + escaped
      copiedTo = i + 1
    }
    throw this.scanner.error(`expected a closing ${mark} for the one here, found the end`)
  }

  private escaped(character: string): string | undefined {
    // LIKE reads backslashes again, so a plain one has to reach it doubled.
    if (character === '\\') return this.isInPattern ? '\\\\' : '\\'
    return character === "'" ? character : CONTROLS[character]
  }

  private nested<Result>(parse: () => Result): Result {
    checkDepth(++this.depth, this.place)
    const result = parse()
    this.depth--
    return result
  }
}

function call(place: string, name: string, args: Syntax[]): Syntax {
  return { form: 'call', place, name, args }
}

function literal(place: string, value: string | number | bigint | boolean): Syntax {
  return { form: 'literal', place, operand: { kind: 'literal', value } }
}
