import type { Follower } from '../push/sync/follower.js'
import type { AskParent, ParentHandlers } from '../wire/rpc/protocol.js'
import type { ParentClient } from './parent-client.js'

/**
 * Hooks that change how a peer takes part in the change tree. Client-Push is a plug-in, and so are the baselines that
 * the simulator compares DiSCO with. Each hook is used once, as the node starts.
 */
export interface ChangeTreePlugin {
  /** At an edge: wraps the requests that it sends to its parent. */
  wrapRequests?: (ask: AskParent) => AskParent
  /** At an edge: subclasses to use in place of the standard ones. */
  ParentClient?: typeof ParentClient
  Follower?: typeof Follower
  /** At an origin: wraps the handlers that answer its edges. */
  wrapHandlers?: (handlers: ParentHandlers) => ParentHandlers
}
