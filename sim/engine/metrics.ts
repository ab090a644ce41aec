import type { Outcome } from '../workload/traffic.js'
import type { Cluster, Joined } from './cluster.js'

/** What happened since the sample before. */
export interface Sample {
  seconds: number
  peers: number
  queries: number
  features: number
  cachedFeatures: number
  parts: number
  hops: number
  backendQueries: number
  /** Part-queries a second at the busiest peer. */
  maxLoad: number
  meanLoad: number
  moves: number
}

export interface Load {
  max: number
  mean: number
}

type Counter = 'parts' | 'upkeepMessages' | 'moves' | 'takeovers'

/** How far one of the peers' `/status` counters has risen since this object was made. */
export class PeerCounterDelta {
  private readonly start: Map<Joined, number>

  constructor(
    private readonly cluster: Cluster,
    private readonly counter: Counter
  ) {
    this.start = new Map(cluster.joined.map(member => [member, member.node.status().overlay[counter]]))
  }

  of(member: Joined): number {
    return member.node.status().overlay[this.counter] - (this.start.get(member) ?? 0)
  }

  /** The sum over all peers, including those that are gone. */
  total(): number {
    return this.cluster.joined.reduce((sum, member) => sum + this.of(member), 0)
  }

  /** The maximum and the mean over the peers that serve now. */
  spread(): Load {
    const counts = this.cluster.serving.map(member => this.of(member))
    return {
      max: Math.max(0, ...counts),
      mean: ratio(
        counts.reduce((sum, count) => sum + count, 0),
        counts.length
      )
    }
  }
}

export function ratio(part: number, whole: number): number {
  return whole === 0 ? 0 : part / whole
}

export function rounded(value: number): number {
  return Number(value.toFixed(4))
}

/** Counts outcomes, for the whole run and as a series of samples. */
export class Metrics {
  readonly totals = { queries: 0, failedQueries: 0, features: 0, cachedFeatures: 0, parts: 0, hops: 0 }
  readonly series: Sample[] = []
  private previous = { ...this.totals, seconds: 0, backendQueries: 0 }
  private load: PeerCounterDelta
  private moves: PeerCounterDelta

  constructor(private readonly cluster: Cluster) {
    this.load = new PeerCounterDelta(cluster, 'parts')
    this.moves = new PeerCounterDelta(cluster, 'moves')
  }

  count({ answer }: Outcome): void {
    const { totals } = this
    totals.queries++
    if (answer === undefined) {
      totals.failedQueries++
      return
    }
    const features = answer.matched ?? answer.records.length
    totals.features += features
    totals.cachedFeatures += Math.max(0, features - answer.trace.fetched)
    totals.parts += answer.trace.hops.length
    for (const hops of answer.trace.hops) totals.hops += hops
  }

  sample(seconds: number): void {
    const { cluster, previous } = this
    const current = { ...this.totals, seconds, backendQueries: cluster.backend.queries }
    const rise = (name: keyof typeof current): number => current[name] - previous[name]
    const { max, mean } = this.load.spread()
    this.series.push({
      seconds,
      peers: cluster.serving.length,
      queries: rise('queries'),
      features: rise('features'),
      cachedFeatures: rise('cachedFeatures'),
      parts: rise('parts'),
      hops: rise('hops'),
      backendQueries: rise('backendQueries'),
      maxLoad: rounded(ratio(max, rise('seconds'))),
      meanLoad: rounded(ratio(mean, rise('seconds'))),
      moves: this.moves.total()
    })
    this.previous = current
    this.load = new PeerCounterDelta(cluster, 'parts')
    this.moves = new PeerCounterDelta(cluster, 'moves')
  }
}
