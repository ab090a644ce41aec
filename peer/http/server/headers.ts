// The names of DiSCO's own HTTP headers.

/** A position in the change log. The reply to a write carries it, and a read that sends it back sees that write. */
export const POSITION_HEADER = 'Disco-Position'
/** The standard `Age` header, in milliseconds. */
export const AGE_MS_HEADER = 'Disco-Age-Ms'
/** Marks the reply to a write that had already been applied under the same idempotency key. */
export const REPLAY_HEADER = 'Disco-Replay'
