import pg from 'pg'
import { messageOf } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { CHANNEL, NOTIFY_LIMIT } from './capture.js'

const RETRY_MS = 500
/** How often to send a statement: a connection that only listens would never learn that the other end is gone. */
const CHECK_MS = 10_000
/** The polling interval where prepared transactions are enabled, since the trigger then sends no notifications. */
const POLL_MS = 20
/** The polling interval while commits come too fast for each to notify. */
const BUSY_POLL_MS = 4

/** Keeps a connection that listens for the trigger's notifications, through any outage. */
export class Listener {
  private client: pg.Client | undefined
  private readonly timers: NodeJS.Timeout[] = []
  private notifiedAtMs: number[] = []
  private busyPoll: NodeJS.Timeout | undefined
  private busyUntilMs = 0

  constructor(
    private readonly url: string,
    private readonly log: Log,
    private readonly wake: () => void
  ) {
    void this.listen()
  }

  close(): void {
    this.timers.splice(0).forEach(clearTimeout)
    this.stopPolling()
    const { client } = this
    this.client = undefined
    client?.connection.stream.destroy()
  }

  /**
   * Starts polling when notifications near their limit. One short of the limit counts, since a transaction that
   * notified may roll back or stay open.
   */
  private onNotification(): void {
    const nowMs = performance.now()
    this.notifiedAtMs = [...this.notifiedAtMs.filter(ms => ms > nowMs - NOTIFY_LIMIT.periodMs), nowMs].slice(
      -NOTIFY_LIMIT.count
    )
    if (this.notifiedAtMs.length >= NOTIFY_LIMIT.count - 1) {
      this.busyUntilMs = nowMs + 2 * NOTIFY_LIMIT.periodMs
      this.busyPoll ??= setInterval(() => {
        if (performance.now() > this.busyUntilMs) this.stopPolling()
        this.wake()
      }, BUSY_POLL_MS)
    }
    this.wake()
  }

  private stopPolling(): void {
    clearInterval(this.busyPoll)
    this.busyPoll = undefined
  }

  private async listen(): Promise<void> {
    const client = (this.client = new pg.Client({
      connectionString: this.url,
      fallback_application_name: 'disco',
      connectionTimeoutMillis: CHECK_MS,
      query_timeout: CHECK_MS
    }))
    const retry = (error: unknown): void => {
      if (this.client !== client) return
      this.log.debug({ reason: messageOf(error) }, 'not listening for changes')
      this.close()
      this.timers.push(setTimeout(() => void this.listen(), RETRY_MS))
    }
    client.on('error', retry).on('notification', () => this.onNotification())
    try {
      await client.connect()
      const {
        rows: [{ isReplica, isSilent }]
      } = await client.query<{ isReplica: boolean; isSilent: boolean }>(
        `SELECT pg_is_in_recovery() AS "isReplica", current_setting('max_prepared_transactions') <> '0' AS "isSilent"`
      )
      const renew = (): Promise<unknown> => client.query(`LISTEN ${CHANNEL}`)
      if (!isReplica) await renew()
      if (this.client !== client) return
      this.timers.push(
        setInterval(() => {
          renew().catch(retry)
        }, CHECK_MS)
      )
      if (isSilent && !isReplica) this.timers.push(setInterval(this.wake, POLL_MS))
      this.wake()
    } catch (error) {
      retry(error)
    }
  }
}
