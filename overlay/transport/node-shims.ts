import { WebSocket } from 'ws'

// libp2p needs two things that Node 20 lacks. Import this before it.
const promise = Promise as { withResolvers?: () => object }
promise.withResolvers ??= () => {
  const resolvers: Record<string, unknown> = {}
  resolvers.promise = new Promise((resolve, reject) => Object.assign(resolvers, { resolve, reject }))
  return resolvers
}
if (!('WebSocket' in globalThis)) Object.assign(globalThis, { WebSocket })
