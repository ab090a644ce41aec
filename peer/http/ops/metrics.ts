import type { Durations } from '../../../runtime/histogram.js'
import type { PeerStatus, WorkerStatus } from './status.js'

export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8'

type Labels = Record<string, string>
type Sample = [labels: Labels, value: number]

/** The figures of /status in Prometheus's text format. */
export function metricsText(status: PeerStatus): string {
  const {
    version,
    peerId,
    role,
    zones,
    neighbors,
    cache,
    changes,
    backend,
    queries,
    overlay,
    pushes,
    clientPush,
    http,
    gateway,
    process,
    eventLoopDelay,
    workers,
    limitsReached
  } = status
  return [
    gauge('info', 'The peer, in its labels.', [[{ version, peer_id: peerId, role }, 1]]),
    gauge('ready', '1 while the peer asks for traffic, 0 once it drains.', Number(http.isReady)),
    counter('limits_reached', 'Times that a bound was reached.', by('limit', limitsReached)),

    counter('http_requests', 'HTTP requests received.', http.requests),
    // Prometheus sees no rise in a series that starts above 0.
    counter('http_errors', 'HTTP requests answered with an error.', by('status', { 500: 0, 503: 0, ...http.errors })),
    counter('http_abandoned_requests', 'Requests whose client left before the answer.', http.abandonedRequests),
    gauge('http_waiting_requests', 'Requests that wait for the processor.', http.waitingRequests),
    gauge('http_active_requests', 'Requests being answered.', http.activeRequests),
    gauge('http_unsent_bytes', 'Answers that their clients have not yet read.', http.unsentBytes),
    gauge('http_held_body_bytes', 'Bodies of writes under way.', http.heldBodyBytes),
    histogram(
      'http_request_duration_seconds',
      'From reading a request to handing over its successful answer.',
      http.durations
    ),

    counter('queries', 'Queries that entered here.', queries.total),
    counter('query_hits', 'Queries answered with no call to the back end.', queries.hits),
    counter('query_bypasses', 'Queries that went to the back end whole.', queries.bypassed),
    counter('query_failures', 'Queries that failed.', queries.failed),
    counter('query_stale_answers', 'Answers older than their bound.', queries.stale),
    counter('query_partial_answers', 'Answers with missing regions.', queries.partial),
    counter('query_features', 'Features that queries returned.', queries.features),
    counter('query_cached_features', 'Returned features that a cache supplied.', queries.cachedFeatures),
    counter('backend_queries', "Queries that this peer's own source answered.", backend.queries),
    counter('backend_features', "Features read from this peer's own source.", backend.features),

    gauge('cache_bytes', 'What the cache holds.', cache.bytes),
    gauge('cache_capacity_bytes', 'The most that the cache may hold.', cache.capacityBytes),
    gauge('cache_cells', 'Cached cells.', cache.cells),
    gauge('cache_copied_cells', "Cached cells that are copies of other peers' hot ones.", cache.copiedCells),
    gauge('cache_features', 'Cached features.', cache.features),
    counter('cache_evicted_cells', 'Cells evicted to make room.', cache.evictedCells),
    counter('cache_applied_changes', 'Changes applied to cached cells.', cache.appliedChanges),
    counter('cache_outdated_cells', 'Cells marked to catch up when next read.', cache.outdatedCells),
    counter('cache_behind_cells', 'Cells that the log could not bring up to date.', cache.behindCells),

    gauge('changes_position', 'How far the peer has followed the change log.', changes.position),
    gauge(
      'changes_age_seconds',
      'Since the position was last confirmed. Absent until it first is.',
      changes.ageMs === null ? [] : changes.ageMs / 1000
    ),
    gauge(
      'changes_tracked',
      'The collections that have a change log.',
      changes.tracked.map(collection => [{ collection }, 1])
    ),
    gauge('changes_followers', 'Caches that follow this peer.', changes.followers),
    gauge('changes_scope_tiles', "Tiles in the followers' scopes.", changes.scopeTiles),
    gauge('changes_queued_bytes', 'Changes that wait for a follower.', changes.queuedBytes),
    counter('changes_sent', 'Changes sent to followers.', changes.sentChanges),

    gauge('watch_subscribers', 'Connections that watch.', pushes.subscribers),
    gauge('watch_rules', 'Live rules.', pushes.rules),
    counter(
      'pushes',
      'Pushes, by what became of them.',
      by('outcome', {
        on_time: pushes.onTime,
        late: pushes.late,
        superseded: pushes.superseded,
        dropped: pushes.dropped
      })
    ),
    counter('pushes_patched', 'Updates that went as patches.', pushes.patched),
    counter(
      'push_handouts',
      'Client-Push: news sent from edge to edge, by what this peer did with it.',
      by('action', {
        handed_out: clientPush.handedOut,
        backstop: clientPush.backstops,
        sent: clientPush.sent,
        received: clientPush.received,
        ignored: clientPush.ignored
      })
    ),
    gauge('push_queue_events', 'Events that wait to be sent.', pushes.queued),
    gauge('push_queue_bytes', 'Their size.', pushes.queuedBytes),
    gauge('push_backlog_bytes', 'First members and replays that wait to be sent.', pushes.backlogBytes),
    gauge('push_longest_queue_events', 'The most events that wait for one connection.', pushes.longestQueue),

    gauge('gateway_connections', 'Open SDK connections.', gateway.connections),
    counter('gateway_requests', 'Requests from SDK clients.', gateway.requests),
    counter('gateway_faults', 'SDK connections closed for breaking the protocol.', gateway.faults),

    gauge('overlay_zones', 'Zones that the peer owns.', zones.length),
    gauge('overlay_neighbors', 'Peers whose zones touch its own.', neighbors.length),
    gauge('overlay_links', 'Open links to other peers.', overlay.links),
    gauge('overlay_learned_owners', 'Owners that it reaches without routing.', overlay.learnedOwners),
    counter('overlay_parts', 'Part-queries answered here, for any entry peer.', overlay.parts),
    counter('overlay_upkeep_messages', 'Messages sent to keep the overlay whole.', overlay.upkeepMessages),
    counter('overlay_moves', 'Times that it gave up its zone to split a busier one.', overlay.moves),
    counter('overlay_takeovers', 'Zones taken over from lost peers.', overlay.takeovers),

    gauge('event_loop_delay_p50_seconds', 'The median wait for the event loop, of late.', eventLoopDelay.p50Ms / 1000),
    gauge('event_loop_delay_p99_seconds', 'Its 99th percentile.', eventLoopDelay.p99Ms / 1000),
    gauge(
      'event_loop_delay_max_seconds',
      'The longest wait in the last one to two minutes.',
      eventLoopDelay.maxMs / 1000
    ),
    ...workerMetrics(workers ?? []),

    family('process_cpu_seconds_total', 'counter', 'Processor time, user and system.', process.cpuMs / 1000),
    family('process_start_time_seconds', 'gauge', 'When the process started.', process.startedMs / 1000),
    family('process_resident_memory_bytes', 'gauge', 'Resident memory.', process.residentBytes),
    family('nodejs_heap_size_used_bytes', 'gauge', 'The JavaScript heap, garbage included.', process.heapBytes),
    family('nodejs_external_memory_bytes', 'gauge', 'Buffers outside the heap.', process.externalBytes),
    family(
      'nodejs_active_resources',
      'gauge',
      'Sockets, timers and requests that the event loop holds.',
      process.handles
    )
  ].join('')
}

/** A peer without workers has these with no samples. */
function workerMetrics(workers: readonly WorkerStatus[]): string[] {
  const each = (valueOf: (worker: WorkerStatus) => number): Sample[] =>
    workers.map(status => [{ worker: String(status.worker) }, valueOf(status)])
  return [
    gauge(
      'worker_up',
      '1 while the worker serves.',
      each(({ state }) => Number(state === 'serving'))
    ),
    counter(
      'worker_restarts',
      'Times that its process ended.',
      each(({ restarts }) => restarts)
    ),
    counter(
      'worker_connections',
      'Connections given to its present process.',
      each(({ connections }) => connections)
    ),
    counter(
      'worker_cpu_seconds',
      'Processor time of its present process.',
      each(({ process }) => (process?.cpuMs ?? 0) / 1000)
    )
  ]
}

function by(label: string, values: Record<string, number>): Sample[] {
  return Object.entries(values).map(([name, value]) => [{ [label]: name }, value])
}

function gauge(name: string, help: string, values: number | Sample[]): string {
  return family(`disco_${name}`, 'gauge', help, values)
}

function counter(name: string, help: string, values: number | Sample[]): string {
  return family(`disco_${name}_total`, 'counter', help, values)
}

function histogram(shortName: string, help: string, { boundsMs, counts, sumMs }: Durations): string {
  const name = `disco_${shortName}`
  let total = 0
  const buckets = counts.map((count, i) =>
    line(`${name}_bucket`, [{ le: i < boundsMs.length ? String(boundsMs[i] / 1000) : '+Inf' }, (total += count)])
  )
  return (
    family(name, 'histogram', help, []) +
    buckets.join('') +
    line(`${name}_sum`, [{}, sumMs / 1000]) +
    line(`${name}_count`, [{}, total])
  )
}

function family(name: string, type: string, help: string, values: number | Sample[]): string {
  const samples: Sample[] = typeof values === 'number' ? [[{}, values]] : values
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${samples.map(sample => line(name, sample)).join('')}`
}

function line(name: string, [labels, value]: Sample): string {
  const pairs = Object.entries(labels).map(
    ([label, text]) => `${label}="${text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n')}"`
  )
  return `${name}${pairs.length === 0 ? '' : `{${pairs.join(',')}}`} ${String(value).replace('Infinity', 'Inf')}\n`
}
