// Finds where each property lies in the GeoJSON of a pack's features, without parsing any value.
import type { Steps } from '../../../runtime/steps.js'
import { setColumn } from '../../../model/feature/column.js'
import type { Column, Pack } from '../../../model/feature/pack.js'
import { STEP_BYTES } from '../server/steps.js'

/** One index serves every choice of properties, so clients cannot fill the cache by varying theirs. */
export interface MemberIndex extends Column {
  /** The slot that `starts[0]` is for. */
  readonly firstSlot: number
  /** Where each slot's numbers start, and where the last one's end. */
  readonly starts: Numbers
  /**
   * Each slot's text in parts: the head, up to and including the `{` of its properties, and then each member, up to and
   * including the `,` or `}` after it. A slot without such an object has none. A part is twice its length, plus 1 if
   * its place in `names` follows. Otherwise that is the place after the last part's, and the head's is 0. A number
   * takes seven bits of each byte, lowest first, and the eighth says that more follow.
   */
  readonly numbers: Uint8Array
  /** `undefined` is the first. It stands for the head, and for white space before a member. */
  readonly names: ReadonlyArray<string | undefined>
}

type Numbers = Uint16Array | Uint32Array

const COLUMN = 'members'
/** A smaller pack is scanned about as quickly as its index is read, and the index would double its memory. */
const MIN_INDEXED_BYTES = 2048
/** The index's own objects, and a name apart from its characters. */
const INDEX_BYTES = 500
const NAME_BYTES = 32
const [QUOTE, BACKSLASH, COMMA, OPEN_BRACE, CLOSE_BRACE, OPEN_BRACKET, CLOSE_BRACKET] = Buffer.from('"\\,{}[]')
const PROPERTIES = Buffer.from('"properties"')

export function keptMemberIndex(pack: Pack): MemberIndex | undefined {
  return pack.columns?.get(COLUMN) as MemberIndex | undefined
}

/** Makes the indexes for one answer, and yields by the bytes that it has scanned for them all. */
export class MemberScanner {
  private bytesLeft = STEP_BYTES
  private bytes: Buffer = PROPERTIES
  private numbers: number[] = []
  private names: Array<string | undefined> = []
  private readonly places = new Map<string, number>()
  /** The text of the name that came at each position among a feature's members, and its place in `names`. */
  private recent: Array<{ from: number; to: number; place: number }> = []

  /** Where the scan stands. It can stop at any byte, since one feature may be huge. */
  private at = 0
  private depth = 0
  private isInString = false
  private stringFrom = 0
  private isInProperties = false
  /** Whether the last string in the feature itself was `"properties"`. */
  private followsName = false
  /** Where the last member ended, or the feature began. */
  private mark = 0
  private members = 0
  /** The place of the last part, and that of the member being read. */
  private lastPlace = 0
  private place: number | undefined;

  /** An index of at least these slots. That of a cached pack covers all of it, and is kept. */
  *index(pack: Pack, start: number, end: number): Steps<MemberIndex> {
    const { bytes, offsets } = pack
    const isKept = pack.owner !== undefined && bytes.length >= MIN_INDEXED_BYTES
    if (isKept) [start, end] = [0, offsets.length - 1]
    this.bytes = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
    const numbers = (this.numbers = [])
    // Short-lived indexes share their names, so that each is decoded once.
    if (isKept || this.names.length === 0) this.forgetNames()
    this.recent = []
    const starts = [0]
    for (let slot = start; slot < end; slot++) {
      this.at = this.mark = offsets[slot]
      this.depth = this.members = 0
      this.place = undefined
      this.isInString = this.isInProperties = this.followsName = false
      for (let isDone = false; !isDone;) {
        const from = this.at
        isDone = this.scan(Math.min(offsets[slot + 1], from + this.bytesLeft)) || this.at >= offsets[slot + 1]
        if ((this.bytesLeft -= this.at - from) > 0) continue
        this.bytesLeft = STEP_BYTES
        yield
      }
      starts.push(numbers.length)
    }
    const { names } = this
    const narrow = numbers.length < 2 ** 16 ? new Uint16Array(starts) : new Uint32Array(starts)
    const index = { firstSlot: start, starts: narrow, numbers: new Uint8Array(numbers), names, bytes: 0 }
    if (!isKept) return index
    this.forgetNames()
    index.bytes = INDEX_BYTES + narrow.byteLength + numbers.length
    for (const name of names) index.bytes += NAME_BYTES + Buffer.byteLength(name ?? '')
    return setColumn(pack, COLUMN, index)
  }

  private forgetNames(): void {
    this.names = [undefined]
    this.places.clear()
  }

  /** Scans up to `end`. Returns true, and stops, once the properties have ended. */
  private scan(end: number): boolean {
    const { bytes } = this
    let { at } = this
    while (at < end) {
      if (this.isInString) {
        while (at < end && bytes[at] !== QUOTE) at += bytes[at] === BACKSLASH ? 2 : 1
        if (at >= end) break
        this.isInString = false
        this.endString(++at)
        continue
      }
      // Outside the properties, only strings and braces matter, and all of a geometry's coordinates lie between them.
      if (!this.isInProperties) while (at < end - 1 && bytes[at] > QUOTE && bytes[at] < OPEN_BRACE) at++
      const byte = bytes[at++]
      if (byte === QUOTE) {
        this.isInString = true
        this.stringFrom = at - 1
      } else if (!this.isInProperties) {
        if (byte === CLOSE_BRACE) this.depth--
        else if (byte === OPEN_BRACE && ++this.depth === 2 && this.followsName) {
          this.isInProperties = true
          this.lastPlace = -1
          this.addPart(0, at)
        }
      } else if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
        this.depth++
      } else if (this.depth > 2) {
        if (byte === CLOSE_BRACE || byte === CLOSE_BRACKET) this.depth--
      } else if (byte === COMMA || byte === CLOSE_BRACE) {
        this.addPart(this.place ?? 0, at)
        this.place = undefined
        if (byte === COMMA) continue
        this.at = at
        return true
      }
    }
    this.at = at
    return false
  }

  private endString(to: number): void {
    const { stringFrom: from } = this
    if (this.depth === 1) {
      this.followsName = areSame(this.bytes, from, to, PROPERTIES, 0, PROPERTIES.length)
    } else if (this.isInProperties && this.place === undefined) {
      this.place = this.placeOfName(from, to)
      if (from > this.mark) this.addPart(0, from)
    }
  }

  /** Neighbours mostly have the same names in the same order, which spares decoding them. */
  private placeOfName(from: number, to: number): number {
    const { bytes, places, recent } = this
    const position = this.members++
    const last = recent.at(position)
    if (last !== undefined && areSame(bytes, from, to, bytes, last.from, last.to)) return last.place
    const text = bytes.toString('utf8', from, to)
    const place = places.get(text) ?? this.names.push(JSON.parse(text) as string) - 1
    places.set(text, place)
    recent[position] = { from, to, place }
    return place
  }

  private addPart(place: number, end: number): void {
    const isNext = place === this.lastPlace + 1
    this.add(2 * (end - this.mark) + (isNext ? 0 : 1))
    if (!isNext) this.add(place)
    this.lastPlace = place
    this.mark = end
  }

  private add(value: number): void {
    for (; value > 127; value >>>= 7) this.numbers.push((value & 127) | 128)
    this.numbers.push(value)
  }
}

function areSame(a: Uint8Array, from: number, to: number, b: Uint8Array, bFrom: number, bTo: number): boolean {
  if (to - from !== bTo - bFrom) return false
  while (from < to) if (a[from++] !== b[bFrom++]) return false
  return true
}
