/** Where a record's bytes lie. Records are made afresh for each query, and this is what stays the same. */
interface Place {
  pack: object
  slot: number
}

/**
 * Remembers something made from a record's bytes while it is in demand: in two generations, each of a bounded weight.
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
