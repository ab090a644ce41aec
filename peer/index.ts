export { DiscoError } from '../runtime/errors.js'
export type { PeerStatus } from './http/server/routes.js'
export type { PeerOptions } from './options.js'
export { type Peer, startPeer } from './peer.js'
