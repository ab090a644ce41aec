/** Counts how often each limit was reached. `/status` and `/metrics` show the counts. */
export class LimitCounter<Name extends string = string> {
  constructor(
    readonly counts: Record<string, number> = {},
    private readonly prefix = ''
  ) {}

  reached(limit: Name): void {
    const name = this.prefix + limit
    this.counts[name] = (this.counts[name] ?? 0) + 1
  }

  /** A counter for one part's limits. It adds to the same counts, under names such as `gateway.connections`. */
  within<PartName extends string>(part: string): LimitCounter<PartName> {
    return new LimitCounter<PartName>(this.counts, `${this.prefix}${part}.`)
  }
}
