/** A collection's statistics, from a number of rows that does not grow with it. */
import { SAMPLE_SIZE, type Statistics } from '../../../model/feature/collection.js'
import { type Box, boxUnion } from '../../../model/geometry/box.js'
import { DensitySampler } from '../../../model/grid/density.js'
import type { Job } from '../../../runtime/job.js'
import { seededRandom } from '../../../runtime/random.js'
import { HEADER_BYTES } from '../schema.js'
import { type Rows, atSlots } from './rows.js'
import type { RTree } from './rtree.js'

/** Deletions leave slots empty. At most so many are tried for each row that is wanted. */
const MAX_TRIES = 64
const SIZED_ROWS = 256
/** The R*Tree's bounds are within this share of the exact ones. */
const ROUNDING = 1e-6
const MAX_OUTERMOST_ROWS = 1024
const SIDES = ['west', 'south', 'east', 'north']

export async function survey(rows: Rows, tree: RTree, job: Job): Promise<Statistics> {
  const sampler = new DensitySampler()
  const cursor = atSlots(sampledSlots(rows, SAMPLE_SIZE))
  for (let selected; (selected = cursor(SAMPLE_SIZE)) !== undefined;) {
    if (job.isDue) await job.pause()
    const envelopes = rows.sqlite.value(
      `SELECT json_group_array(json_array(${SIDES.join()})) FROM ${rows.name} WHERE west NOT NULL AND ${selected.sql}`,
      selected.values
    ) as string
    for (const envelope of JSON.parse(envelopes) as Box[]) sampler.add(envelope)
  }
  if (job.isDue) await job.pause()
  const { sample } = sampler
  return { extent: extentOf(rows, tree), featureCount: rows.count, sample, featureBytes: featureBytesOf(rows) }
}

/** The mean size of the features' GeoJSON, or `undefined` if there are none. */
export function featureBytesOf(rows: Rows): number | undefined {
  const selected = atSlots(sampledSlots(rows, SIZED_ROWS))(Infinity)
  if (selected === undefined) return undefined
  const mean = rows.sqlite.value<number>(
    `SELECT avg(length(record) - length(id) - coalesce(length(type), 0)) FROM ${rows.name} WHERE ${selected.sql}`,
    selected.values
  )
  return mean === null ? undefined : Math.round(mean - HEADER_BYTES)
}

/** One slot from each of equal stretches of the table, so that about `wanted` of them hold a row. */
function sampledSlots(rows: Rows, wanted: number): number[] {
  const { count } = rows
  if (count === 0) return []
  const first = Number(rows.sqlite.value(`SELECT min(slot) FROM ${rows.name}`))
  const span = rows.lastSlot - first + 1
  const length = Math.min(span, Math.ceil(wanted * Math.min(MAX_TRIES, span / count)))
  const random = seededRandom(1)
  const startOf = (i: number): number => first + Math.floor((i * span) / length)
  return Array.from({ length }, (_, i) => startOf(i) + Math.floor(random() * (startOf(i + 1) - startOf(i))))
}

/** The root of the R*Tree gives the extent, rounded outwards. The rows next to each side give the exact bound. */
function extentOf({ sqlite, name, table }: Rows, tree: RTree): Box | null {
  const boxes = tree.top().map(({ box }) => box)
  if (boxes.length === 0) return null
  const [west, south, east, north] = boxes.reduce(boxUnion).map((rounded, i) => {
    const [outermost, beyond, inwards] = i < 2 ? ['min', '<=', 1] : ['max', '>=', -1]
    const [count, exact] = sqlite.row(
      `SELECT count(*), ${outermost}(${SIDES[i]}) FROM ${name}
        WHERE slot IN (SELECT slot FROM boxes_${table} WHERE ${SIDES[i]} ${beyond} ? LIMIT ${MAX_OUTERMOST_ROWS})`,
      [rounded + inwards * ROUNDING * (Math.abs(rounded) + ROUNDING)]
    ) as [bigint, number | null]
    return count < MAX_OUTERMOST_ROWS ? (exact ?? rounded) : rounded
  })
  return [west, south, east, north]
}
