import type { Box } from '../../model/geometry/box.js'

/**
 * A scan of envelopes waits for memory more than it computes. So each is also kept in four bytes, as steps across its
 * cell, and one subtraction compares all four. Steps never fall as degrees rise, so what they prove is exact.
 */

const STEPS = 126
const LAST = STEPS + 1
/** The top bit of each byte, which stays set through a subtraction only if that byte had no need to borrow. */
const GUARDS = 0x80808080 | 0

function stepOf(degrees: number, cell: Box, axis: number): number {
  return Math.max(0, Math.min(LAST, Math.floor(((degrees - cell[axis]) / (cell[axis + 2] - cell[axis])) * STEPS) + 1))
}

/** Bytes that are all larger for a box that lies further inside. */
export function coarseBox(box: Box, cell: Box): number {
  return (
    (stepOf(box[0], cell, 0) << 24) |
    (stepOf(box[1], cell, 1) << 16) |
    ((LAST - stepOf(box[2], cell, 0)) << 8) |
    (LAST - stepOf(box[3], cell, 1))
  )
}

/** A query's box, as the envelopes of one cell are compared with it. */
export class CoarseWindow {
  private readonly reach: number
  private readonly interior: number

  constructor(box: Box, cell: Box) {
    this.reach = coarseBox([box[2], box[3], box[0], box[1]], cell) | GUARDS
    this.interior = (coarseBox(box, cell) + 0x01010101) | 0
  }

  mayMeet(envelope: number): boolean {
    return ((this.reach - envelope) & GUARDS) === GUARDS
  }

  surelyHolds(envelope: number): boolean {
    return (((envelope | GUARDS) - this.interior) & GUARDS) === GUARDS
  }
}
