const MIB = 1024 * 1024

/** The limits on watches. docs/guides/watching.md says what happens past each. */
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
  /** Changes that are held back while a rule's members are read, or that wait to be tested against it. */
  heldBytes: 32 * MIB,
  /** Rules whose members or history are being read at once. The others wait. */
  loads: 64,
  /** Locations at which features were last reported, for all rules with a tolerance. */
  anchors: 1_000_000,
  /** The recent patches of all features together. */
  precedenceBytes: 16 * MIB,
  /** How long a connection may read nothing while events wait for it. */
  stalledMs: 60_000
}

export type WatchLimits = typeof WATCH_LIMITS
