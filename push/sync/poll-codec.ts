import { type FeatureChange, type Position, UNTRACKED, isReset } from '../../model/change/change.js'
import { applyPatch, makePatch, profileOf } from '../../model/change/patch.js'
import { encodeId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { Box } from '../../model/geometry/box.js'
import type { Layouts } from '../../model/grid/cells.js'
import { malformed } from '../../wire/codec/decode.js'
import { idFromWire, recordFromWire } from '../../wire/messages/records.js'
import { type Poll, type PollResponse, type PolledChange, SCOPE_MODES, type ScopeEdit } from './poll.js'
import { isTile } from './tiles.js'
import type * as wire from '../../wire/codec/generated/messages.js'

/** Above the bound on a scope: a follower that begins anew asks for all its areas in one poll. */
const MAX_TILES_PER_POLL = 2 ** 21
const NO_BYTES = new Uint8Array(0)
const KINDS = { reset: 0, whole: 1, cell: 2, patch: 3, wholeAndPatch: 4 } as const
/** Below this, a patch saves too little to be worth making. */
const PATCH_WORTHY_BYTES = 1024

const afterPatches = new WeakMap<FeatureChange, Uint8Array | undefined>()

export function pollToWire({ edits, ...poll }: Poll): Omit<wire.Poll, 'via'> {
  return {
    ...poll,
    edits: edits.map(({ mode, types, ...edit }) => ({
      ...edit,
      mode: SCOPE_MODES.indexOf(mode),
      allTypes: types === 'all',
      types: types === 'all' ? [] : types
    }))
  }
}

export function pollFromWire({ edits, ...poll }: wire.Poll, layouts: Layouts): Poll {
  const { generation, round, acknowledged, maxAgeMs, minPosition, waitMs } = poll
  if ([generation, round, acknowledged, maxAgeMs, minPosition, waitMs].some(Number.isNaN))
    throw malformed('a poll is out of range')
  if (edits.reduce((total, { keys }) => total + keys.length, 0) > MAX_TILES_PER_POLL)
    throw malformed(`a poll edits more than ${MAX_TILES_PER_POLL} tiles`)
  return { ...poll, edits: edits.map(edit => editFromWire(edit, layouts)) }
}

function editFromWire(
  { collection, mode: number, level, keys, allTypes, types, since }: wire.ScopeEdit,
  layouts: Layouts
): ScopeEdit {
  const mode = SCOPE_MODES.at(number)
  const { grid } = layouts.of(collection)
  const fits =
    mode !== undefined && (mode.endsWith('area') || level === grid.level) && keys.every(key => isTile({ level, key }))
  if (!fits || keys.length === 0) throw malformed('a scope names a tile that is not in the grid')
  return { collection, mode, level, keys: [...keys], types: allTypes ? 'all' : types, since: positionFromWire(since) }
}

export function pollResponseToWire({ deliveries, replays, ...news }: PollResponse): wire.News {
  return {
    ...news,
    deliveries: deliveries.map(changeToWire),
    replays: replays.map(replay => ({ isBehind: replay === undefined, deliveries: replay?.map(changeToWire) ?? [] }))
  }
}

export function pollResponseFromWire(
  { isLost, serial, position, ageMs, tracked, outdated, deliveries, replays }: wire.News,
  layouts: Layouts
): PollResponse {
  if (Number.isNaN(ageMs)) throw malformed('news has no age')
  for (const { collection } of outdated) layouts.of(collection)
  const read = (some: readonly wire.Delivery[]): PolledChange[] =>
    some.map(delivery => changeFromWire(delivery, layouts))
  return {
    isLost,
    serial,
    position: positionFromWire(position),
    ageMs,
    tracked,
    outdated: [...outdated],
    deliveries: read(deliveries),
    replays: replays.map(replay => (replay.isBehind ? undefined : read(replay.deliveries)))
  }
}

export function changeToWire(delivery: PolledChange): wire.Delivery {
  const { position, collection } = delivery
  const empty = { position, collection, id: '', from: [], to: [], before: NO_BYTES, after: NO_BYTES }
  if (isReset(delivery)) return { ...empty, kind: KINDS.reset }
  const id = encodeId(delivery.id)
  if ('before' in delivery) {
    const patch = afterPatchOf(delivery)
    const kind = patch === undefined ? KINDS.whole : KINDS.wholeAndPatch
    return {
      ...empty,
      kind,
      id,
      before: delivery.before?.json ?? NO_BYTES,
      after: patch ?? delivery.after?.json ?? NO_BYTES
    }
  }
  const { from, to, after } = delivery
  if (!(after instanceof Uint8Array))
    return {
      ...empty,
      kind: KINDS.cell,
      id,
      from: from ?? [],
      to: after === null ? (to ?? []) : [],
      after: after?.json ?? NO_BYTES
    }
  // A feature that stays where it is says so by leaving `to` out.
  return {
    ...empty,
    kind: KINDS.patch,
    id,
    from: from ?? [],
    to: to?.every((degrees, side) => degrees === from?.[side]) === true ? [] : (to ?? []),
    after
  }
}

/** A large feature that changes little would otherwise travel twice. */
function afterPatchOf(change: FeatureChange): Uint8Array | undefined {
  const { before, after } = change
  if (before === null || after === null || after.byteLength < PATCH_WORTHY_BYTES) return undefined
  if (!afterPatches.has(change)) {
    const patch = makePatch(profileOf(before.json), after.json)
    // Members are matched by short digests, and here the follower has no other way to the feature, so the patch is
    // tried first.
    afterPatches.set(
      change,
      patch.length < after.byteLength / 2 && applyPatch(before.json, patch) !== undefined ? patch : undefined
    )
  }
  return afterPatches.get(change)
}

export function changeFromWire(delivery: wire.Delivery, layouts: Layouts): PolledChange {
  const { kind, collection } = delivery
  const { typeProperty } = layouts.of(collection).collection
  const position = positionFromWire(delivery.position)
  if (kind === KINDS.reset) return { position, collection, isReset: true }
  const id = idFromWire(delivery.id)
  const recordOf = (json: Uint8Array): FeatureRecord | null =>
    json.length === 0 ? null : recordFromWire(id, json, typeProperty)
  if (kind === KINDS.whole)
    return { position, collection, id, before: recordOf(delivery.before), after: recordOf(delivery.after) }
  if (kind === KINDS.wholeAndPatch) {
    const json = applyPatch(delivery.before, delivery.after)
    if (json === undefined) throw malformed('a patch does not fit the feature that it came with')
    return { position, collection, id, before: recordOf(delivery.before), after: recordOf(json) }
  }
  const from = boxFromWire(delivery.from)
  const to = boxFromWire(delivery.to)
  if (kind === KINDS.patch) return { position, collection, id, from, to: to ?? from, after: delivery.after }
  if (kind !== KINDS.cell) throw malformed('a change is of no known kind')
  const after = recordOf(delivery.after)
  return { position, collection, id, from, to: after?.envelope ?? to, after }
}

export function boxFromWire(numbers: readonly number[]): Box | null {
  if (numbers.length === 0) return null
  if (numbers.length !== 4 || !(numbers[0] <= numbers[2] && numbers[1] <= numbers[3]))
    throw malformed('a box is not west, south, east, north')
  return numbers as Box
}

export function positionFromWire(position: number): Position {
  if (!Number.isSafeInteger(position) || position < UNTRACKED) throw malformed('a log position is out of range')
  return position
}
