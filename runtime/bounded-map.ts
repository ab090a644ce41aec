/** A map with a size limit. When it is full, it drops the entry that was set longest ago and calls `onFull`. */
export class BoundedMap<Key, Value> extends Map<Key, Value> {
  constructor(
    private readonly maxSize: number,
    private readonly onFull: () => void
  ) {
    super()
  }

  override set(key: Key, value: Value): this {
    if (!this.delete(key) && this.size >= this.maxSize) {
      this.delete(this.keys().next().value as Key)
      this.onFull()
    }
    return super.set(key, value)
  }
}
