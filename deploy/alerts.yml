# Prometheus alerting rules for peers that are scraped as the job "disco".
groups:
  - name: disco
    rules:
      - alert: DiscoPeerDown
        expr: up{job="disco"} == 0
        for: 2m
        annotations:
          summary: The peer is down, or is still starting.
      - alert: DiscoChangeLogSilent
        expr: disco_changes_age_seconds > 30 and disco_cache_cells > 0 and on (instance) rate(disco_queries_total[1m]) > 0
        for: 2m
        annotations:
          summary: The peer cannot reach its origin or database, and its answers are growing old.
      - alert: DiscoStaleAnswers
        expr: rate(disco_query_stale_answers_total[5m]) > 0
        for: 5m
        annotations:
          summary: Answers are older than their bound.
      - alert: DiscoProcessorOverloaded
        expr: rate(disco_limits_reached_total{limit=~"http.(overload|waitingRequests)"}[5m]) > 0
        for: 5m
        annotations:
          summary: The peer sheds requests because its processor is full. Add peers.
      - alert: DiscoBackEndOverloaded
        expr: rate(disco_limits_reached_total{limit=~"backend.(overload|waitingQueries|timeoutMs)"}[5m]) > 0
        for: 5m
        annotations:
          summary: Misses are shed or time out. Give the caches more memory, or the database more connections.
      - alert: DiscoLinkOverloaded
        expr: rate(disco_limits_reached_total{limit=~"link.overload|requestsPerLink|queuedBytesPerLink"}[5m]) > 0
        for: 5m
        annotations:
          summary: Other peers ask for more than their links carry. Give them more cache, or a faster network.
      - alert: DiscoSlowReaders
        expr: rate(disco_limits_reached_total{limit="http.unsentBytes"}[5m]) > 0
        for: 5m
        annotations:
          summary: Answers wait for clients that read slowly. Have a proxy buffer them.
      - alert: DiscoFaults
        expr: increase(disco_http_errors_total{status="500"}[10m]) > 0
        annotations:
          summary: Requests failed inside the peer. Its log has the cause.
      - alert: DiscoSlowAnswers
        expr: histogram_quantile(0.99, rate(disco_http_request_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        annotations:
          summary: One answer in a hundred takes over half a second.
      - alert: DiscoLatePushes
        expr: rate(disco_pushes_total{outcome=~"late|dropped"}[5m]) > on (instance) group_left 0.01 * rate(disco_pushes_total{outcome="on_time"}[5m])
        for: 10m
        annotations:
          summary: Over 1% of pushes miss their deadline or are dropped.
      - alert: DiscoPeersFlapping
        expr: increase(disco_overlay_takeovers_total[15m]) > 3
        annotations:
          summary: Peers keep falling silent. Look for crashes, swapping or packet loss.
      - alert: DiscoEventLoopStalls
        expr: disco_event_loop_delay_max_seconds > 1 or disco_event_loop_delay_p99_seconds > 0.1
        for: 5m
        annotations:
          summary: Work keeps waiting for the event loop. Look for swapping, a throttled processor, or too few cores.
      - alert: DiscoWorkerDown
        expr: disco_worker_up == 0
        for: 2m
        annotations:
          summary: A worker cannot be restarted. Its lastExit in /status has the cause.
      - alert: DiscoWorkerRestarting
        expr: increase(disco_worker_restarts_total[15m]) > 3
        annotations:
          summary: A worker keeps ending. Its lastExit in /status has the cause.
