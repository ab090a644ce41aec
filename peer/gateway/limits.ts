/** The limits of the gateway. docs/guides/sdk.md states them. */
export const GATEWAY_LIMITS = {
  connections: 4096,
  /** How long a connection may take to say hello. */
  helloMs: 10_000,
  /** One message from a client. */
  messageBytes: 2 * 1024 * 1024,
  /** The features in one reply. */
  replyBytes: 16 * 1024 * 1024,
  /** Replies that clients have not yet read. Past either, a request fails rather than add to them. */
  unsentBytesPerClient: 32 * 1024 * 1024,
  unsentBytes: 256 * 1024 * 1024,
  /** Requests of one connection that wait for their reply. */
  activeRequests: 64,
  pageFeatures: 10_000,
  /** Cached cells that one connection follows. */
  scopeCells: 8192,
  /** How long a client may leave what it is sent unread. */
  stalledReaderMs: 60_000,
  /** How long a client may say nothing before it is pinged, and then before it is dropped. */
  silenceMs: 120_000
} as const

export type GatewayLimit = keyof typeof GATEWAY_LIMITS

/** The gateway's figures for /status. */
export interface GatewayStatus {
  connections: number
  requests: number
  unsentBytes: number
  /** Connections closed because the client broke the protocol. */
  faults: number
  limits: Record<string, number>
}
