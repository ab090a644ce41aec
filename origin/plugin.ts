import { Follower } from '../push/sync/follower.js'
import type { AskParent, ParentHandlers } from '../wire/rpc/protocol.js'
import { ParentClient } from './parent-client.js'

/**
 * Changes how a peer takes part in the change tree, from outside. Client-Push is a plug-in, and so are the baselines
 * that the simulator compares DiSCO with. Each hook is called once, as the node starts.
 */
export interface ChangeTreePlugin {
  /** At an edge: stands between it and its parent. */
  wrapRequests?: (ask: AskParent) => AskParent
  /** At an edge: subclasses to use in place of the standard ones. */
  ParentClient?: typeof ParentClient
  Follower?: typeof Follower
  /** At an origin: stands before its answers to edges. */
  wrapHandlers?: (handlers: ParentHandlers) => ParentHandlers
}
