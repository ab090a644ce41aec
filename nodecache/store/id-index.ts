import { type FeatureId, decodeId } from '../../model/feature/feature.js'
import { FeatureRecord } from '../../model/feature/record.js'
import type { CellKey } from '../../model/grid/grid.js'
import { type Cell, featureIn, sizeOf } from './cell.js'

const MIN_SLOTS = 64
/** The table is made anew at this load, with half of it. */
const MAX_LOAD = 0.7
const BYTES_PER_KEY = 8

/**
 * Finds the cells that hold a feature, by its id. It is a hash table with open addressing whose entries are only hints:
 * each names a cell, and the cell is then searched. So an entry takes four bytes, and nothing is ever deleted from it.
 * Entries that no longer hold go when the table is next made anew.
 */
export class IdIndex {
  /**
   * An entry's high bits are a place in `keys`, counted from 1. Its low 8 are from the id's hash, to spare most
   * searches.
   */
  private slots = new Uint32Array(0)
  private keys: CellKey[] = []
  private entries = 0

  constructor(private readonly cells: ReadonlyMap<CellKey, Cell>) {
    this.rebuild()
  }

  get bytes(): number {
    return this.slots.byteLength + BYTES_PER_KEY * this.keys.length
  }

  /** Call it once the cell is among `cells`. */
  addCell(cell: Cell): void {
    if (this.hasRoom(sizeOf(cell))) this.insertCell(cell)
    else this.rebuild()
  }

  /** Call it once the cell holds the feature. */
  add(cell: Cell, id: FeatureId): void {
    if (this.hasRoom(1)) this.insert(id, this.keys.push(cell.key))
    else this.rebuild()
  }

  /** `text` is the id as a URL has it, which does not say whether it is a number. */
  find(text: string): Array<[Cell, FeatureRecord]> {
    const { slots } = this
    const found = new Map<Cell, FeatureRecord>()
    const asNumber = text.startsWith('"') ? undefined : decodeId(text)
    for (const id of String(asNumber) === text && asNumber !== undefined ? [asNumber, text] : [text]) {
      const hash = hashOfId(id)
      for (let at = (hash >>> 0) % slots.length; slots[at] !== 0; at = (at + 1) % slots.length) {
        const cell = (slots[at] & 255) === hash >>> 24 ? this.cells.get(this.keys[(slots[at] >>> 8) - 1]) : undefined
        const record = cell && featureIn(cell, id)
        if (record !== undefined) found.set(cell!, record)
      }
    }
    return [...found]
  }

  private hasRoom(entries: number): boolean {
    return this.entries + entries <= MAX_LOAD * this.slots.length && this.keys.length < 2 ** 24 - 1
  }

  private rebuild(): void {
    let entries = 0
    for (const cell of this.cells.values()) entries += sizeOf(cell)
    this.slots = new Uint32Array(MIN_SLOTS + Math.ceil((2 * entries) / MAX_LOAD))
    this.keys = []
    this.entries = 0
    for (const cell of this.cells.values()) this.insertCell(cell)
  }

  private insertCell(cell: Cell): void {
    if (sizeOf(cell) === 0) return
    const { inner, crossing } = cell
    const place = this.keys.push(cell.key)
    for (let slot = 0; slot < inner.ids.length; slot++) if (inner.isLive(slot)) this.insert(inner.ids[slot], place)
    for (const { id } of inner.appended) this.insert(id, place)
    for (const { id } of crossing) this.insert(id, place)
  }

  private insert(id: FeatureId, place: number): void {
    const { slots } = this
    const hash = hashOfId(id)
    let at = (hash >>> 0) % slots.length
    while (slots[at] !== 0) at = at + 1 === slots.length ? 0 : at + 1
    slots[at] = place * 256 + (hash >>> 24)
    this.entries++
  }
}

function hashOfId(id: FeatureId): number {
  let hash = 0
  if (typeof id === 'number' && Number.isSafeInteger(id)) {
    hash = id ^ Math.imul(id / 2 ** 32, 0x85ebca77)
  } else {
    const text = String(id)
    for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  }
  hash = Math.imul(hash ^ (hash >>> 16), 0x7feb352d)
  hash = Math.imul(hash ^ (hash >>> 15), 0x846ca68b)
  return hash ^ (hash >>> 16)
}
