import { type Box, WORLD } from '../../model/geometry/box.js'
import type { NodeStatus } from '../../peer/node/peer-node.js'
import type { Checker } from './checker.js'

type ZoneOwner = Pick<NodeStatus, 'peerId' | 'zones' | 'neighbors'>

/**
 * Invariant 4: zones tile the world, one to a live peer, and each peer's neighbours are those it shares an edge with.
 */
export const zonesChecker: Checker = {
  name: 'zones',
  eventually: ({ cluster }) => zoneFaults(cluster.serving.map(({ node }) => node.status()))
}

export function zoneFaults(peers: readonly ZoneOwner[]): string[] {
  const faults = peers
    .filter(({ zones }) => zones.length !== 1)
    .map(({ peerId, zones }) => `${peerId} has ${zones.length} zones`)
  const owned = peers.flatMap(({ peerId, zones }) => zones.map(zone => ({ peerId, zone })))
  const adjacent = new Map(peers.map(({ peerId }) => [peerId, new Set<string>()]))
  owned.forEach((a, index) => {
    if (!(a.zone[0] < a.zone[2] && a.zone[1] < a.zone[3]))
      faults.push(`the zone ${a.zone.join()} of ${a.peerId} has no area`)
    for (let other = 0; other < index; other++) {
      const b = owned[other]
      const width = Math.min(a.zone[2], b.zone[2]) - Math.max(a.zone[0], b.zone[0])
      const height = Math.min(a.zone[3], b.zone[3]) - Math.max(a.zone[1], b.zone[1])
      if (width > 0 && height > 0) {
        faults.push(`the zones ${a.zone.join()} of ${a.peerId} and ${b.zone.join()} of ${b.peerId} overlap`)
      } else if (width >= 0 && height >= 0 && width + height > 0 && a.peerId !== b.peerId) {
        adjacent.get(a.peerId)?.add(b.peerId)
        adjacent.get(b.peerId)?.add(a.peerId)
      }
    }
  })
  const [corner] = unpairedCorners([WORLD, ...owned.map(({ zone }) => zone)])
  if (corner !== undefined) faults.push(`the zones do not tile the world at ${corner}`)
  for (const { peerId, neighbors } of peers) {
    const unlisted = adjacent.get(peerId) as Set<string>
    for (const id of neighbors) if (!unlisted.delete(id)) faults.push(`${peerId} lists ${id}, which is no neighbour`)
    for (const id of unlisted) faults.push(`${peerId} does not list its neighbour ${id}`)
  }
  return faults
}

/**
 * Boxes that do not overlap fill another exactly when all the corners pair off. Unlike a sum of areas, this never
 * rounds.
 */
function unpairedCorners(boxes: Box[]): Set<string> {
  const corners = new Set<string>()
  for (const [west, south, east, north] of boxes) {
    for (const corner of [`${west},${south}`, `${east},${south}`, `${east},${north}`, `${west},${north}`]) {
      if (!corners.delete(corner)) corners.add(corner)
    }
  }
  return corners
}
