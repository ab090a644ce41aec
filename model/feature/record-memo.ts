/** The cache key. Record objects are made afresh for each query, but their pack and slot stay the same. */
interface Place {
  pack: object
  slot: number
}

/**
 * Caches a value derived from a record's bytes. It keeps two generations: when the recent one passes its weight limit,
 * the earlier one is dropped. A value that is still being read moves to the recent one.
 */
export class RecordMemo<Value> {
  private recent = new WeakMap<object, Map<number, Value>>()
  private earlier = this.recent
  private recentWeight = 0

  constructor(private readonly generationWeight: number) {}

  get<Record extends Place>(record: Record, weight: number, make: (record: Record) => Value): Value {
    const { pack, slot } = record
    let value = this.recent.get(pack)?.get(slot)
    if (value !== undefined) return value
    value = this.earlier.get(pack)?.get(slot) ?? make(record)
    if ((this.recentWeight += weight) > this.generationWeight)
      [this.earlier, this.recent, this.recentWeight] = [this.recent, new WeakMap(), weight]
    this.recent.set(pack, (this.recent.get(pack) ?? new Map<number, Value>()).set(slot, value))
    return value
  }
}
