export { DiscoError } from '../model/errors.js'
export type { PeerStatus } from './http/routes.js'
export type { PeerOptions } from './options.js'
export { type Peer, startPeer } from './peer.js'
