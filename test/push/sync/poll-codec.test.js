import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { Layouts } from '../../../dist/model/grid/cells.js'
import { Grid } from '../../../dist/model/grid/grid.js'
import { changeFromWire, changeToWire, pollFromWire, pollToWire } from '../../../dist/push/sync/poll-codec.js'
import { ScopeEdits } from '../../../dist/push/sync/scope-edits.js'
import { THINGS, parsed, thing } from '../watch-world.js'

const layouts = new Layouts({ dataset: 'things', collections: [THINGS] })
const note = 'n'.repeat(4000)

function changeTo(after) {
  const records = packFeatures([thing(1, 0.1, 0.1, { note }), after], 'type')
  return { position: 3, collection: 'things', id: 1, before: records[0], after: records[1] }
}

test('both sides of a large feature arrive, and what they share travels once', t => {
  for (const [after, mostBytes] of [
    [thing(1, 0.7, 0.7, { note, stock: 5 }), 200],
    [thing(1, 0.1, 0.1, { note: 'm'.repeat(4000) }), 4200]
  ]) {
    const change = changeTo(after)
    const sent = changeToWire(change)
    const arrived = changeFromWire(sent, layouts)
    t.true(sent.after.length <= mostBytes)
    for (const side of ['before', 'after'])
      t.deepEqual(
        [parsed(arrived[side].json), arrived[side].envelope],
        [parsed(change[side].json), change[side].envelope]
      )
  }
})

test('a patch is not applied to another version than it came with', t => {
  const change = changeTo(thing(1, 0.7, 0.7, { note }))
  t.throws(() => changeFromWire({ ...changeToWire(change), before: change.after.json }, layouts), {
    message: /patch does not fit/
  })
})

test('a parent takes the poll of an edge with very many tiles, however many it dropped while it was cut off', t => {
  const grid = new Grid(8)
  const edits = new ScopeEdits()
  for (let i = 0; i < 275_000; i++)
    edits.editTile(
      'things',
      { level: 8, key: grid.cellAt((i % 1000) / 100, Math.floor(i / 1000) / 100) },
      i < 5000 ? 'drop-area' : 'area'
    )
  const poll = pollFromWire(pollToWire({ edits: edits.take().edits }), layouts)
  t.deepEqual(
    poll.edits.map(({ mode, keys }) => [mode, keys.length]),
    [
      ['drop-area', 4096],
      ['area', 270_000]
    ]
  )
  t.is(edits.size, 5000 - 4096)
})
