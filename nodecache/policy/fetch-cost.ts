/** The prior: a call's fixed cost equals that of sending this many features, as on PostGIS over loopback. */
const USUAL_CALL_FEATURES = 150
/** A stall or a queue distorts single timings, so the fit may move that figure only so far. */
const MIN_CALL_FEATURES = 20
const MAX_CALL_FEATURES = 5000
/** The prior has the weight of this many fills. */
const PRIOR_FILLS = 4
/** The fit follows roughly this many recent fills. */
const MEMORY_FILLS = 200
/** A row that the back end looks at and does not send costs this share of one that it sends. */
const PASSED_ROW_SHARE = 0.1
const MIN_CALL_MS = 0.01

/** What a back-end call involves. */
export interface Work {
  /** Features returned. */
  features: number
  /** Rows examined, whatever their type. */
  rows: number
}

/** Predicts how long one collection's back end takes for a call, by a least-squares line through its recent fills. */
export class FetchCost {
  callMs = 1
  private featureMs = this.callMs / USUAL_CALL_FEATURES
  private weight = 0
  private meanSize = 0
  private meanMs = 0
  private sizeSquares = 0
  private products = 0

  /** The time for the work, not counting the fixed `callMs`. */
  workMs(work: Work): number {
    return this.featureMs * sizeOf(work)
  }

  note(work: Work, tookMs: number): void {
    const kept = 1 - 1 / MEMORY_FILLS
    const size = sizeOf(work)
    const ms = Math.max(MIN_CALL_MS, tookMs)
    const sizeStep = size - this.meanSize
    this.weight = this.weight * kept + 1
    this.meanSize += sizeStep / this.weight
    this.meanMs += (ms - this.meanMs) / this.weight
    this.sizeSquares = this.sizeSquares * kept + sizeStep * (size - this.meanSize)
    this.products = this.products * kept + sizeStep * (ms - this.meanMs)

    const slopeAt = (callFeatures: number): number => this.meanMs / (this.meanSize + callFeatures)
    const prior = (PRIOR_FILLS * (this.meanSize + USUAL_CALL_FEATURES) ** 2) / 16
    const slope = (this.products + prior * slopeAt(USUAL_CALL_FEATURES)) / (this.sizeSquares + prior)
    this.featureMs = Math.min(slopeAt(MIN_CALL_FEATURES), Math.max(slopeAt(MAX_CALL_FEATURES), slope))
    this.callMs = this.meanMs - this.featureMs * this.meanSize
  }
}

function sizeOf({ features, rows }: Work): number {
  return features + PASSED_ROW_SHARE * rows
}
