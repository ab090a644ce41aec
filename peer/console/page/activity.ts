import { COUNTS, type ClusterSnapshot, type Counts, type Member } from '../../node/cluster-snapshot.js'

const WINDOW_MS = 10_000

/** What the cluster did within the window. */
export interface Recent {
  counts: Counts
  latencies: number[]
  /** Zero until there are two snapshots. The counts are then those since the peers started. */
  seconds: number
  /** Part-queries a second, by peer. */
  loads: Map<string, number>
}

/**
 * Turns the peers' running totals into figures for the last few seconds. Each peer is compared with its own earlier
 * totals, so the figures do not jump when a peer joins or leaves.
 */
export class Activity {
  private history: ClusterSnapshot[] = []

  add(snapshot: ClusterSnapshot): Recent {
    // Behind a load balancer the snapshots come from several peers, whose clocks may differ.
    const earlier = this.history.filter(({ takenMs }) => takenMs < snapshot.takenMs)
    this.history = [
      ...earlier.filter(({ takenMs }, i) => snapshot.takenMs - takenMs <= WINDOW_MS || i === earlier.length - 1),
      snapshot
    ]
    const seconds = (snapshot.takenMs - this.history[0].takenMs) / 1000
    const recent: Recent = {
      counts: Object.fromEntries(COUNTS.map(name => [name, 0])) as Counts,
      latencies: [],
      seconds,
      loads: new Map()
    }
    const snapshots = this.history.map(({ takenMs, members }) => ({
      takenMs,
      members: new Map(members.map(member => [member.id, member]))
    }))
    for (const member of snapshot.members) {
      const past = snapshots.find(({ members }) => continues(member, members.get(member.id)))!
      const before = seconds === 0 ? undefined : past.members.get(member.id)
      for (const name of COUNTS) recent.counts[name] += member.counts[name] - (before?.counts[name] ?? 0)
      member.latencies.forEach((count, i) => {
        recent.latencies[i] = (recent.latencies[i] ?? 0) + count - (before?.latencies[i] ?? 0)
      })
      const spanMs = snapshot.takenMs - past.takenMs
      recent.loads.set(
        member.id,
        before === undefined || spanMs === 0 ? 0 : (1000 * (member.counts.parts - before.counts.parts)) / spanMs
      )
    }
    return recent
  }
}

/** False if the peer has restarted in between, and counts from zero again. */
function continues(now: Member, before: Member | undefined): boolean {
  return before !== undefined && COUNTS.every(name => before.counts[name] <= now.counts[name])
}

/** Interpolates within a bucket, as Prometheus does. */
export function quantileMs(share: number, counts: readonly number[], boundsMs: readonly number[]): number | undefined {
  let rest = share * counts.reduce((sum, count) => sum + count, 0)
  for (const [i, count] of counts.entries()) {
    const lowMs = boundsMs[i - 1] ?? 0
    if (count > 0 && rest <= count) return lowMs + (((boundsMs[i] ?? lowMs) - lowMs) * rest) / count
    rest -= count
  }
  return undefined
}
