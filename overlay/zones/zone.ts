import { type Box, type Point, WORLD } from '../../model/geometry/box.js'

/** One split of the zone tree, and the side of it that a zone lies on. */
export interface Cut {
  axis: 0 | 1
  at: number
  /** When it was made. Of two different cuts of one zone, the older wins. */
  madeMs: number
  side: 0 | 1
}

/** Cuts lie on multiples of this. */
export const CUT_STEP = 2 ** -30

/**
 * - `apart`: separate leaves of one tree, as all zones are in a consistent overlay.
 * - `same`, `contains`, `inside`: one zone is claimed twice, or lies within the other.
 * - `older-cut`, `newer-cut`: their trees cut some zone differently, and this zone's cut is the older or the newer.
 */
export type ZoneRelation = 'apart' | 'same' | 'contains' | 'inside' | 'older-cut' | 'newer-cut'

/** A rectangle of the CAN, with the cuts that lead to it from the whole world. No peer knows the whole tree. */
export class Zone {
  readonly box: Box

  /** `sinceMs` is when its holder claimed it. */
  constructor(
    readonly cuts: readonly Cut[],
    readonly sinceMs: number
  ) {
    const box: [number, number, number, number] = [...WORLD]
    for (const { axis, at, side } of cuts) box[axis + 2 * (1 - side)] = at
    this.box = box
  }

  get depth(): number {
    return this.cuts.length
  }

  /** The squared distance in degrees. Zero exactly if the zone holds the spot. */
  distanceTo([x, y]: Spot): number {
    const [west, south, east, north] = this.box
    const dx = Math.max(west - x, 0, x - east)
    const dy = Math.max(south - y, 0, y - north)
    return dx * dx + dy * dy
  }

  holds([x, y]: Spot): boolean {
    const { box } = this
    return box[0] < x && x < box[2] && box[1] < y && y < box[3]
  }

  overlaps(other: Zone): boolean {
    return this.shared(other, 0) > 0 && this.shared(other, 1) > 0
  }

  /** Whether they share a stretch of border, or overlap. A corner is not enough. */
  touches(other: Zone): boolean {
    const x = this.shared(other, 0)
    const y = this.shared(other, 1)
    return x >= 0 && y >= 0 && x + y > 0
  }

  relationTo(other: Zone): ZoneRelation {
    for (let i = 0; i < Math.min(this.depth, other.depth); i++) {
      const order = compareCuts(this.cuts[i], other.cuts[i])
      if (order !== 0) return order < 0 ? 'older-cut' : 'newer-cut'
      if (this.cuts[i].side !== other.cuts[i].side) return 'apart'
    }
    return this.depth === other.depth ? 'same' : this.depth < other.depth ? 'contains' : 'inside'
  }

  isWithin(subtree: Zone): boolean {
    const relation = this.relationTo(subtree)
    return relation === 'same' || relation === 'inside'
  }

  isSiblingOf(other: Zone): boolean {
    return this.depth > 0 && this.depth === other.depth && this.sibling().relationTo(other) === 'same'
  }

  /** The other half of the zone this one was cut from. Not for the root. */
  sibling(): Zone {
    const last = this.cuts[this.depth - 1]
    return new Zone([...this.cuts.slice(0, -1), { ...last, side: last.side === 0 ? 1 : 0 }], this.sinceMs)
  }

  /** The zone at that depth on the way to this one. */
  ancestor(depth: number, sinceMs: number): Zone {
    return new Zone(this.cuts.slice(0, depth), sinceMs)
  }

  claimedAt(sinceMs: number): Zone {
    return new Zone(this.cuts, sinceMs)
  }

  split(axis: 0 | 1, at: number, nowMs: number): [Zone, Zone] {
    const low = new Zone([...this.cuts, { axis, at, madeMs: nowMs, side: 0 }], nowMs)
    return [low, low.sibling()]
  }

  private shared({ box }: Zone, axis: 0 | 1): number {
    return Math.min(this.box[axis + 2], box[axis + 2]) - Math.max(this.box[axis], box[axis])
  }
}

export function compareCuts(a: Cut, b: Cut): number {
  return a.madeMs - b.madeMs || a.axis - b.axis || a.at - b.at
}

/**
 * A point moved off every possible cut and into the world. Exactly one zone holds it, so greedy routing never finds two
 * zones at distance zero.
 */
export type Spot = Point & { readonly isOffEveryCut: true }

export function spotAt([x, y]: Point): Spot {
  const offCut = (value: number, limit: number): number =>
    (Math.floor(Math.max(-limit, Math.min(limit - CUT_STEP, value)) / CUT_STEP) + 0.5) * CUT_STEP
  return [offCut(x, 180), offCut(y, 90)] as Point as Spot
}
