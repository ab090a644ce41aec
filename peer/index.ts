export { DiscoError } from '../runtime/errors.js'
export type { PeerStatus } from './http/ops/status.js'
export type { PeerOptions } from './options.js'
export { type Peer, startPeer } from './peer.js'
