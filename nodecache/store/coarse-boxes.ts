/**
 * Envelopes quantised to four bytes. A scan of full envelopes is limited by memory bandwidth, so each side is also kept
 * as a 7-bit step across its cell, and one subtraction compares all four sides. Quantising preserves order, so a coarse
 * test may be undecided but is never wrong.
 */
import type { Box } from '../../model/geometry/box.js'

const STEPS = 126
const LAST = STEPS + 1
/** The top bit of each byte, which stays set through a subtraction only if that byte had no need to borrow. */
const GUARDS = 0x80808080 | 0

function stepOf(degrees: number, cell: Box, axis: number): number {
  return Math.max(0, Math.min(LAST, Math.floor(((degrees - cell[axis]) / (cell[axis + 2] - cell[axis])) * STEPS) + 1))
}

/** Packs the four sides. East and north are inverted, so that every byte grows as the box shrinks. */
export function coarseBox(box: Box, cell: Box): number {
  return (
    (stepOf(box[0], cell, 0) << 24) |
    (stepOf(box[1], cell, 1) << 16) |
    ((LAST - stepOf(box[2], cell, 0)) << 8) |
    (LAST - stepOf(box[3], cell, 1))
  )
}

/** A query's box, quantised for comparison with the coarse envelopes of one cell. */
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
