/** The package's entry point under Node, which has no WebSocket of its own before version 22. */
import { WebSocket } from 'ws'
import { connect as connectWith } from './client.js'

export * from './index.js'
export const connect: typeof connectWith = (urls, options) => connectWith(urls, { WebSocket, ...options })
