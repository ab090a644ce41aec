/** Finds a record's outline in the cheapest way that its size and its pack allow. */
import { atOnce } from '../../runtime/steps.js'
import type { Job } from '../../runtime/job.js'
import { setColumn } from '../feature/column.js'
import type { Geometry } from '../feature/feature.js'
import type { Column, PackSlot } from '../feature/pack.js'
import type { FeatureRecord } from '../feature/record.js'
import { loadCoordinates, saveCoordinates } from './coordinate-column.js'
import { spend } from './steps.js'
import { readOutline, readPosition } from './outline-text.js'
import { Outline, outlineOfGeometry } from './outline.js'

/**
 * From this size on, a feature is indexed, whether or not its pack is cached. The index holds no coordinates, only each
 * chunk's envelope and its offset in the GeoJSON.
 */
const LARGE_BYTES = 8 * 1024
const CHUNK_EDGES = 32
const NAME = 'outlines'
const ENTRY_BYTES = 40
const PARSED_BYTES_PER_STEP = 1
const READ_BYTES_PER_STEP = 4

interface OutlineColumn extends Column {
  /** `null` for a feature that must be parsed, and has not been yet. */
  outlines: Map<number, Outline | null>
}

const small = new Outline()
const loaded = new Float64Array(2 * (CHUNK_EDGES + 1))
/** The indexes that are being made in turns, so that queries which need the same one share the work. */
const unfinished = new WeakMap<object, Map<number, Generator<void, void, void>>>()

/** It is valid until the next call, and must not be visited from within a visit to itself. */
export function outlineOf(record: FeatureRecord): Outline {
  if (record.byteLength >= LARGE_BYTES) return largeOutlineOf(record)
  small.clear()
  for (let side = 0; side < 4; side++) small.envelope[side] = record.pack.envelopes[4 * record.slot + side]
  if (loadCoordinates(record, small)) return small
  spend(record.byteLength / READ_BYTES_PER_STEP)
  if (!atOnce(readOutline(record, small))) return parsedOutlineOf(record)
  saveCoordinates(record, small)
  return small
}

/** Whether the record is large, and its next exact test would have to read all of it. */
export function lacksIndex(record: FeatureRecord): boolean {
  return record.byteLength >= LARGE_BYTES && keptOutlineOf(record) === undefined
}

/** Indexes a large record in turns. Otherwise its first exact test does that in one go. */
export async function indexInTurns(record: FeatureRecord, job: Job): Promise<void> {
  while (lacksIndex(record)) {
    indexing(record).next()
    if (job.isDue) await job.pause()
  }
}

/** The record's parsed geometry, with the work counted. */
export function parsedGeometryOf(record: FeatureRecord): Geometry | null {
  spend(record.byteLength / PARSED_BYTES_PER_STEP)
  return record.feature().geometry
}

function largeOutlineOf(record: FeatureRecord): Outline {
  if (lacksIndex(record)) {
    spend(record.byteLength / READ_BYTES_PER_STEP)
    atOnce(indexing(record))
  }
  return keptOutlineOf(record) ?? keep(record, parsedOutlineOf(record))
}

function parsedOutlineOf(record: FeatureRecord): Outline {
  return outlineOfGeometry(parsedGeometryOf(record))
}

function indexing({ pack, slot }: PackSlot): Generator<void, void, void> {
  const slots = unfinished.get(pack) ?? new Map<number, Generator<void, void, void>>()
  if (!slots.has(slot)) unfinished.set(pack, slots.set(slot, makeIndex({ pack, slot })))
  return slots.get(slot)!
}

function* makeIndex(place: PackSlot): Generator<void, void, void> {
  const { bytes } = place.pack
  const outline = new Outline(CHUNK_EDGES)
  const load = (at: number, count: number): Float64Array => {
    for (let i = 0; i < count; i++) at = readPosition(bytes, at, loaded, 2 * i) + 1
    return loaded
  }
  const isRead = yield* readOutline(place, outline)
  unfinished.get(place.pack)!.delete(place.slot)
  keep(place, isRead ? outline.index(load) : null)
}

function keptOutlineOf({ pack, slot }: PackSlot): Outline | null | undefined {
  return (pack.columns?.get(NAME) as OutlineColumn | undefined)?.outlines.get(slot)
}

function keep<Kept extends Outline | null>({ pack, slot }: PackSlot, outline: Kept): Kept {
  const column = pack.columns?.get(NAME) as OutlineColumn | undefined
  const outlines = (column?.outlines ?? new Map<number, Outline | null>()).set(slot, outline)
  setColumn(pack, NAME, { outlines, bytes: (column?.bytes ?? 0) + ENTRY_BYTES + (outline?.bytes ?? 0) })
  return outline
}
