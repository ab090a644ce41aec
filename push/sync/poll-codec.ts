/**
 * Converts polls and their responses to and from wire messages. On the wire, a response is `News` and a change is a
 * `Delivery`.
 */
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

/** Above the limit on a scope's size, since a follower that starts a new session sends all its tiles in one poll. */
const MAX_TILES_PER_POLL = 2 ** 21
const NO_BYTES = new Uint8Array(0)
const KINDS = { reset: 0, whole: 1, cell: 2, patch: 3, wholeAndPatch: 4 } as const
/** Below this, a patch saves too little to be worth making. */
const MIN_PATCHED_BYTES = 1024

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

export function pollResponseToWire({ changes, replays, ...response }: PollResponse): wire.News {
  return {
    ...response,
    deliveries: changes.map(changeToWire),
    replays: replays.map(replay => ({ isBehind: replay === undefined, deliveries: replay?.map(changeToWire) ?? [] }))
  }
}

export function pollResponseFromWire(
  { isLost, isPartial, serial, position, ageMs, tracked, outdated, deliveries, replays }: wire.News,
  layouts: Layouts
): PollResponse {
  if (Number.isNaN(ageMs)) throw malformed('a poll response has no age')
  for (const { collection } of outdated) layouts.of(collection)
  const read = (changes: readonly wire.Delivery[]): PolledChange[] =>
    changes.map(change => changeFromWire(change, layouts))
  return {
    isLost,
    isPartial,
    serial,
    position: positionFromWire(position),
    ageMs,
    tracked,
    outdated: [...outdated],
    changes: read(deliveries),
    replays: replays.map(replay => (replay.isBehind ? undefined : read(replay.deliveries)))
  }
}

export function changeToWire(change: PolledChange): wire.Delivery {
  const { position, collection } = change
  const empty = { position, collection, id: '', from: [], to: [], before: NO_BYTES, after: NO_BYTES }
  if (isReset(change)) return { ...empty, kind: KINDS.reset }
  const id = encodeId(change.id)
  if ('before' in change) {
    const patch = afterPatchOf(change)
    const kind = patch === undefined ? KINDS.whole : KINDS.wholeAndPatch
    return {
      ...empty,
      kind,
      id,
      before: change.before?.json ?? NO_BYTES,
      after: patch ?? change.after?.json ?? NO_BYTES
    }
  }
  const { from, to, after } = change
  if (!(after instanceof Uint8Array))
    return {
      ...empty,
      kind: KINDS.cell,
      id,
      from: from ?? [],
      to: after === null ? (to ?? []) : [],
      after: after?.json ?? NO_BYTES
    }
  // `to` is left out if the envelope has not changed.
  return {
    ...empty,
    kind: KINDS.patch,
    id,
    from: from ?? [],
    to: to?.every((degrees, side) => degrees === from?.[side]) === true ? [] : (to ?? []),
    after
  }
}

/** `after` as a patch on `before`, if that is much smaller. A large feature would otherwise be sent twice. */
function afterPatchOf(change: FeatureChange): Uint8Array | undefined {
  const { before, after } = change
  if (before === null || after === null || after.byteLength < MIN_PATCHED_BYTES) return undefined
  if (!afterPatches.has(change)) {
    const patch = makePatch(profileOf(before.json), after.json)
    // Patches match members by short digests, which can collide. Here the follower has no other way to get the feature,
    // so the patch is checked before it is used.
    afterPatches.set(
      change,
      patch.length < after.byteLength / 2 && applyPatch(before.json, patch) !== undefined ? patch : undefined
    )
  }
  return afterPatches.get(change)
}

export function changeFromWire(change: wire.Delivery, layouts: Layouts): PolledChange {
  const { kind, collection } = change
  const { typeProperty } = layouts.of(collection).collection
  const position = positionFromWire(change.position)
  if (kind === KINDS.reset) return { position, collection, isReset: true }
  const id = idFromWire(change.id)
  const recordOf = (json: Uint8Array): FeatureRecord | null =>
    json.length === 0 ? null : recordFromWire(id, json, typeProperty)
  if (kind === KINDS.whole)
    return { position, collection, id, before: recordOf(change.before), after: recordOf(change.after) }
  if (kind === KINDS.wholeAndPatch) {
    const json = applyPatch(change.before, change.after)
    if (json === undefined) throw malformed('a patch does not fit the feature that it came with')
    return { position, collection, id, before: recordOf(change.before), after: recordOf(json) }
  }
  const from = boxFromWire(change.from)
  const to = boxFromWire(change.to)
  if (kind === KINDS.patch) return { position, collection, id, from, to: to ?? from, after: change.after }
  if (kind !== KINDS.cell) throw malformed('a change is of no known kind')
  const after = recordOf(change.after)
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
