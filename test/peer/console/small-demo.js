import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { featureJson } from '../../../dist/model/feature/feature.js'
import { launchPeer } from '../../../dist/peer/peer.js'
import { demoControls } from '../../../dist/sim/demo/controls.js'
import { Edges } from '../../../dist/sim/demo/edges.js'
import { Fleet, VEHICLE_TYPE } from '../../../dist/sim/demo/fleet.js'
import { generateTown } from '../../../dist/sim/workload/data/town.js'
import { temporaryFolder } from '../../support/processes.js'

export const WRITE_TOKEN = 'write-token'

/**
 * The demo's parts round a small town, with no traffic. The vehicles stand still until `fleet.drive`. With `isOrdinary`
 * the origin has no controls.
 */
export async function startSmallDemo(t, { edgeCount = 0, isOrdinary = false, ...options } = {}) {
  const dataDir = temporaryFolder(t)
  const town = generateTown(8)
  const fleet = new Fleet(town)
  const source = join(dataDir, 'town.geojson')
  writeFileSync(source, [...town, ...fleet.features].map(featureJson).join('\n'))
  const edges = new Edges(new AbortController().signal)
  const origin = await launchPeer(
    { source, dataDir, http: '127.0.0.1:0', writeToken: WRITE_TOKEN, ...options },
    isOrdinary ? undefined : demoControls(edges, VEHICLE_TYPE)
  )
  t.teardown(() => edges.close().then(origin.close))
  edges.seeds = origin.addresses
  for (let count = 0; count < edgeCount; count++) await edges.add()
  return { origin, edges, fleet }
}
