import type { PropertyKind } from '../../../model/feature/collection.js'
import type { Json } from '../../../model/feature/json.js'
import { previewOf } from '../../error-text.js'
import { exactInteger } from '../layer.js'
import { temporalKindOf, timestampOf } from '../times.js'

export type DecimalMark = '.' | ','

/** Leading zeros and a plus sign mark a code, such as a postcode or a phone number, and so do not match. */
const NUMBER = /^[-−]?(?:(?:0|[1-9]\d*)(?:([.,])\d+)?|([.,])\d+)([eE][+-]?\d+)?$/
const THOUSANDS_OR_DECIMALS = /^[-−]?[1-9]\d{0,2}[.,]\d{3}$/
const NO_VALUE = /^(NA|N\/A|#N\/A|#(DIV\/0|VALUE|REF|NUM)!|#NAME\?|NULL|NaN|None|\\N)$/i
/** Text that looks like a number or a date to a person, but cannot be parsed as one. It only leads to a warning. */
const QUANTITY = /^[-−(]?\p{Nd}+(?:[,.'’\s．]\p{Nd}{3})*(?:[.,．]\p{Nd}+)?[-)]?$/u
const CODE = /^\+?\d+$/
const LOCAL_DATE = /^(\d\d?[./-]\d\d?[./-]\d{4}|\d{4}[./]\d\d?[./]\d\d?|\d\d?[ -]\p{L}{3,9}\.?[ -]\d{4})(?:[ T,]|$)/u

/**
 * Infers a column's kind, which is the one that all its cells fit. Call `see` for every cell, then `settle`, and only
 * then `valueOf`.
 */
export class CsvColumn {
  /** `null` while every cell has been empty. */
  kind: PropertyKind | null = null
  decimalMark: DecimalMark | undefined
  /** Whether the column was found to hold a timestamp with no zone. */
  lacksZone = false
  /** A number such as 1.234, kept while no other cell has shown whether its mark separates decimals or thousands. */
  private ambiguousNumber: string | undefined
  private isMarkCertain = false
  private hasNoValueWords = false
  /** The number of cells that look like numbers or dates, minus the number that do not. */
  private typedSurplus = 0
  /** The first cell that is text whatever the others are. */
  private firstText: { text: string; line: number } | undefined

  see(cell: string, line: number): void {
    const text = cell.trim()
    if (text === '') return
    const kind = this.kindOf(text)
    if (kind === 'string' && NO_VALUE.test(text)) {
      this.hasNoValueWords = true
      return
    }
    if (kind === 'string') this.firstText ??= { text, line }
    this.typedSurplus += kind !== 'string' || QUANTITY.test(text) || LOCAL_DATE.test(text) ? 1 : -1
    if (this.kind === null || this.kind === kind) this.kind = kind
    else
      this.kind = [kind, this.kind].every(isNumeric)
        ? 'number'
        : [kind, this.kind].every(isTemporal)
          ? 'timestamp'
          : 'string'
  }

  /**
   * Call after the last cell, with the decimal mark that the file is known to use. If the column looks typed but must
   * be served as text, this returns the reason.
   */
  settle(fileMark: DecimalMark | undefined): string | undefined {
    if (this.kind === null && this.hasNoValueWords) this.kind = 'string'
    if (this.firstText !== undefined) {
      const { text, line } = this.firstText
      if (this.typedSurplus <= 0 || CODE.test(text)) return undefined
      const advice = 'write numbers as 1234.5 and dates as 2024-01-31 to compare them as such'
      return `line ${line} has ${previewOf(text)}: ${advice}`
    }
    if (
      this.kind !== 'number' ||
      this.isMarkCertain ||
      this.decimalMark === fileMark ||
      this.ambiguousNumber === undefined
    )
      return undefined
    this.kind = 'string'
    return `${this.ambiguousNumber} could have decimals or thousands`
  }

  valueOf(cell: string): Json {
    const text = cell.trim()
    if (text === '') return null
    if (this.kind === 'string') return cell
    if (this.hasNoValueWords && NO_VALUE.test(text)) return null
    if (this.kind === 'boolean') return text.toLowerCase() === 'true'
    if (isTemporal(this.kind)) return this.kind === 'date' ? text : (timestampOf(text) ?? text)
    const numeral = plainNumeral(text)
    return numeral.length > 15 && /^-?\d+$/.test(numeral) ? exactInteger(BigInt(numeral)) : Number(numeral)
  }

  private kindOf(text: string): PropertyKind {
    const number = NUMBER.exec(text) as Array<string | undefined> | null
    if (number !== null)
      return this.numberKindOf(text, (number[1] ?? number[2]) as DecimalMark | undefined, number[3] !== undefined)
    if (/^(true|false)$/i.test(text)) return 'boolean'
    const exact = temporalKindOf(text)
    if (exact !== undefined) return exact
    if (timestampOf(text) === undefined) return 'string'
    this.lacksZone ||= !/(Z|UTC|[+-]\d\d(:?\d\d)?)$/i.test(text)
    return 'timestamp'
  }

  private numberKindOf(text: string, mark: DecimalMark | undefined, hasExponent: boolean): PropertyKind {
    // 12E3 is more often a code than a number, and digits past 64 bits are never a quantity.
    if (hasExponent && (!Number.isFinite(Number(plainNumeral(text))) || (mark === undefined && !/e[+-]/i.test(text))))
      return 'string'
    if (mark === undefined) return hasExponent ? 'number' : text.length > 20 ? 'string' : 'integer'
    if ((this.decimalMark ??= mark) !== mark) return 'string'
    if (!this.isMarkCertain && THOUSANDS_OR_DECIMALS.test(text)) this.ambiguousNumber = text
    else this.isMarkCertain = true
    return 'number'
  }
}

/** With a decimal point and a hyphen for the minus sign. */
export function plainNumeral(text: string): string {
  return text.replace(',', '.').replace('−', '-')
}

export function isNoValue(text: string): boolean {
  return text === '' || NO_VALUE.test(text)
}

function isNumeric(kind: PropertyKind | null): boolean {
  return kind === 'integer' || kind === 'number'
}

function isTemporal(kind: PropertyKind | null): boolean {
  return kind === 'date' || kind === 'timestamp'
}
