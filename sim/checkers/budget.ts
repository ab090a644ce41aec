import type { Checker } from './checker.js'

/** Invariant 9, for the cache: no peer holds more bytes than it was given. */
export const budgetChecker: Checker = {
  name: 'budget',
  always: ({ cluster }) =>
    cluster.serving.flatMap(({ name, node }) => {
      const { bytes } = node.status().cache
      const { cacheBytes } = cluster.settings
      return bytes > cacheBytes ? [`${name} caches ${bytes} bytes, over its budget of ${cacheBytes}`] : []
    })
}
