const MIB = 1024 * 1024

/** The bounds of watching. docs/guides/watching.md states them. */
export const WATCH_LIMITS = {
  rulesPerConnection: 1000,
  rulesPerPeer: 200_000,
  idsPerRule: 100,
  /** Features that match a rule when it starts or moves. */
  members: 100_000,
  /** Pushes waiting for one connection. */
  queuedBytesPerConnection: 16 * MIB,
  queuedBytesPerPeer: 256 * MIB,
  /** First members and replayed events waiting for one connection. */
  backlogBytesPerConnection: 128 * MIB,
  backlogBytesPerPeer: 512 * MIB,
  /** Changes set aside while a rule's members are read. */
  heldBytes: 32 * MIB,
  /** Rules whose members or history are being read. The others wait their turn. */
  loads: 64,
  /** Places at which features were last reported, for all rules with a tolerance. */
  anchors: 1_000_000,
  /** All precedence lists together. */
  precedenceBytes: 16 * MIB,
  /** How long a connection may take nothing of what waits for it. */
  stalledMs: 60_000
}

export type WatchLimits = typeof WATCH_LIMITS
