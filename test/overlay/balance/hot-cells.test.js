import test from 'ava'
import { Grid } from '../../../dist/model/grid/grid.js'
import { HotCells } from '../../../dist/overlay/balance/hot-cells.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'

test('requests are counted by cell and types, in keys that a long type name does not lengthen', t => {
  const pulled = []
  const hotCells = new HotCells(
    { clock: { now: () => 0 }, limits: new LimitCounter(), settings: { loadHalfLifeMs: 1000 } },
    {
      router: { ownerOf: () => ({ contact: { id: 'owner' } }) },
      copies: { pull: async (_, { groups }) => pulled.push(...groups) },
      layouts: { of: () => ({ grid: new Grid(8) }) }
    }
  )
  const [often, seldom] = ['a', 'b'].map(last => ['x'.repeat(100_000) + last])
  for (const types of [often, seldom, often, seldom, often, often])
    hotCells.noteAnswered('town', [
      [1, types],
      [2, types]
    ])
  t.true(pulled.length === 1 && pulled[0].types === often)
  t.deepEqual(pulled[0].cells, [1, 2])
  t.deepEqual(
    Array.from(hotCells.counters.keys(), key => key.length < 100),
    [true, true]
  )
})
