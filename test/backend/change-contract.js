import { isReset } from '../../dist/model/change/change.js'
import { versionOf } from '../../dist/model/feature/version.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { eventually } from '../support/processes.js'
import { allRecords, byId } from '../support/source-checks.js'

export const point = (...coordinates) => ({ type: 'Point', coordinates })

/** What each test's collection starts with. */
export const FIRST_FEATURES = [1, 2, 3].map(id => ({
  type: 'Feature',
  id,
  geometry: point(6 + id / 100, 50.5),
  properties: {
    type: 'amenity/cafe',
    name: `Café ${id}`,
    visits: 10 * id,
    rating: id + 0.5,
    details: { open: true, seats: id }
  }
}))

/** All that a record holds. */
export function contentOf(record) {
  return (
    record && {
      id: record.id,
      type: record.type,
      envelope: record.envelope,
      spans: record.spansEnvelope,
      json: Buffer.from(record.json).toString()
    }
  )
}

/** Follows a collection as a cache would, and checks every change against what it holds. */
export class Follower {
  static async start(t, source, collection) {
    const { position } = await source.changes.read(undefined)
    const follower = Object.assign(new Follower(), { t, source, collection, position })
    follower.held = await follower.queried()
    return follower
  }

  async queried() {
    return new Map((await allRecords(this.source, this.collection)).map(record => [record.id, contentOf(record)]))
  }

  /** Reads to the log's end. Gives `+id`, `~id`, `-id`, `reset` or `behind` for each thing that it met. */
  async read() {
    const { t } = this
    const seen = []
    this.changes = []
    this.pages = 0
    for (let more = true; more; this.pages++) {
      const page = await this.source.changes.read(this.position)
      if (page.isBehind) this.held = void seen.push('behind')
      for (const change of page.changes) {
        if (!(Number.isSafeInteger(change.position) && change.position > this.position))
          t.fail(`${change.position} follows ${this.position}`)
        this.position = change.position
        if (change.collection === this.collection) seen.push(this.apply(change))
      }
      t.true(page.position >= this.position)
      ;({ more, position: this.position, tracked: this.tracked } = page)
    }
    return seen
  }

  apply(change) {
    this.changes.push(change)
    if (isReset(change)) {
      this.held = undefined
      return 'reset'
    }
    const { id, before, after } = change
    if (this.held !== undefined) this.t.deepEqual(contentOf(before), this.held.get(id) ?? null)
    if (after === null) this.held?.delete(id)
    else this.held?.set(id, contentOf(after))
    return `${before === null ? '+' : after === null ? '-' : '~'}${id}`
  }

  /** Like `read`, when no write is under way: what it then holds must be what a query gives. */
  async sync() {
    const seen = await this.read()
    const queried = await this.queried()
    if (this.held !== undefined)
      this.t.deepEqual(
        [...this.held].sort(([a], [b]) => byId(a, b)),
        [...queried]
      )
    this.held = queried
    return seen
  }
}

/** A table has every column in every row, its key included, where a file leaves properties out. */
function propertiesOf(record) {
  return Object.fromEntries(
    Object.entries(record.parse().properties).filter(([name, value]) => value !== null && name !== 'id')
  )
}

/**
 * Declares the tests that every `Source` with `changes` and `write` must pass. `open(t)` gives the members `source` and
 * `collection`: a writable source with a new, tracked collection of `FIRST_FEATURES`.
 */
export function changeContract(test, open) {
  const contract = (title, check) =>
    test(`contract: ${title}`, async t => {
      const { source, collection } = await open(t)
      const batch = (writes, idempotencyKey) =>
        source.write({ writes: writes.map(each => ({ collection, ...each })), idempotencyKey })
      const write = async one => (await batch([one])).records[0]
      const refused = (promise, kind) =>
        t.throwsAsync(promise, { name: 'DiscoError' }).then(error => t.is(error.kind, kind, error.message))
      const get = id => source.feature(collection, String(id))
      await check(t, {
        source,
        collection,
        batch,
        write,
        refused,
        get,
        follower: await Follower.start(t, source, collection)
      })
    })
  const create = (id, properties = {}) => ({ op: 'create', id, geometry: point(7, 51), properties })
  const visit = (id, visits = 1) => ({ op: 'update', id: String(id), add: { visits } })

  contract('an idle log stays where it is', async (t, { source, collection, follower }) => {
    for (const after of [undefined, follower.position]) {
      const page = await source.changes.read(after)
      t.like(page, { changes: [], position: follower.position, more: false, isBehind: false })
      t.true(page.tracked.includes(collection))
    }
    t.true(Number.isSafeInteger(follower.position) && follower.position >= 0)
  })

  contract('each kind of write gives, stores and logs the same feature', async (t, { write, get, follower }) => {
    const line = {
      type: 'LineString',
      coordinates: [
        [6.123456789012345, 50.1],
        [7, 51]
      ]
    }
    const steps = [
      [
        create(4, { name: 'New "one"\\\n', visits: 9007199254740993n }),
        '+4',
        point(7, 51),
        { name: 'New "one"\\\n', visits: 9007199254740993n }
      ],
      [
        { op: 'replace', id: '4', geometry: line, properties: { type: 'road', details: { a: 1, b: { c: 2, d: 3 } } } },
        '~4',
        line,
        { type: 'road', details: { a: 1, b: { c: 2, d: 3 } } }
      ],
      [
        { op: 'update', id: '4', properties: { type: null, name: 'x', details: { a: null, b: { c: [4] } } } },
        '~4',
        line,
        { name: 'x', details: { b: { c: [4], d: 3 } } }
      ],
      [
        { op: 'update', id: '4', geometry: null, properties: { details: null }, add: { visits: -2, rating: 0.25 } },
        '~4',
        null,
        { name: 'x', visits: -2, rating: 0.25 }
      ]
    ]
    for (const [step, logged, geometry, properties] of steps) {
      const record = await write(step)
      t.deepEqual([record.id, record.parse().geometry, propertiesOf(record)], [4, geometry, properties])
      t.deepEqual(contentOf(record), contentOf(await get(4)))
      t.deepEqual(await follower.sync(), [logged])
    }
    t.is(await write({ op: 'delete', id: '4' }), null)
    t.is(await get(4), undefined)
    t.deepEqual(await follower.sync(), ['-4'])
  })

  contract('features created at once without ids each get their own', async (t, { write, follower }) => {
    const records = await Promise.all(Array.from({ length: 8 }, () => write(create(undefined))))
    t.is(new Set([1, 2, 3, ...records.map(({ id }) => id)]).size, 11)
    t.deepEqual((await follower.sync()).sort(), records.map(({ id }) => `+${id}`).sort())
  })

  contract('ids and sums past 2^53 are exact', async (t, { write, follower }) => {
    t.is((await write(create(9007199254740993n, { visits: 9007199254740992n }))).id, 9007199254740993n)
    t.is(propertiesOf(await write(visit(9007199254740993n))).visits, 9007199254740993n)
    t.deepEqual(await follower.sync(), ['+9007199254740993', '~9007199254740993'])
  })

  contract('a batch is applied in order, and its changes are logged one by one', async (t, { batch, follower }) => {
    const { records, isReplay } = await batch([create(4), visit(4), { op: 'delete', id: '1' }, visit(4, 5)])
    t.deepEqual(
      [records.map(record => record && propertiesOf(record)), isReplay],
      [[{}, { visits: 1 }, null, { visits: 6 }], false]
    )
    t.deepEqual(await follower.sync(), ['+4', '~4', '-1', '~4'])
  })

  contract('a refused write undoes its whole batch', async (t, { batch, refused, follower }) => {
    for (const [bad, kind] of [
      [create(2), 'conflict'],
      [visit(99), 'not-found'],
      [visit('01'), 'not-found'],
      [{ op: 'delete', id: 'x' }, 'not-found'],
      [{ op: 'replace', id: '99', geometry: null, properties: {} }, 'not-found'],
      [{ ...visit(99), ifVersions: ['0'] }, 'changed'],
      [{ op: 'delete', id: '2', ifVersions: [] }, 'changed'],
      [{ op: 'update', id: '2', add: { name: 1 } }, 'invalid'],
      [{ ...visit(1), collection: 'nowhere' }, 'not-found']
    ])
      await refused(batch([visit(1), create(4), bad]), kind)
    t.deepEqual(await follower.sync(), [])
  })

  contract('of 100 racing writes to one version, one wins', async (t, { write, get, follower }) => {
    const ifVersions = ['0123456789abcdef', versionOf(await get(1))]
    const outcomes = await Promise.allSettled(
      Array.from({ length: 100 }, (_, i) => write({ op: 'update', id: '1', ifVersions, properties: { name: `${i}` } }))
    )
    t.deepEqual(outcomes.map(({ reason }) => reason?.kind ?? 'won').sort(), [...Array(99).fill('changed'), 'won'])
    t.is(propertiesOf(await get(1)).name, `${outcomes.findIndex(({ value }) => value)}`)
    t.deepEqual(await follower.sync(), ['~1'])
  })

  contract(
    'increments that are each sent twice at once count once',
    async (t, { batch, get, collection, follower }) => {
      const pairs = await Promise.all(
        Array.from({ length: 40 }, (_, i) => Promise.all([0, 1].map(() => batch([visit(1)], `${collection} ${i}`))))
      )
      for (const [a, b] of pairs)
        t.deepEqual([contentOf(a.records[0]), a.isReplay], [contentOf(b.records[0]), !b.isReplay])
      t.is(propertiesOf(await get(1)).visits, 50)
      t.deepEqual(await follower.sync(), Array(40).fill('~1'))
    }
  )

  contract(
    'a key replays its first result, refuses another batch, and is not spent by a failure',
    async (t, { batch, write, refused, collection, follower }) => {
      const writes = [create(undefined), { op: 'delete', id: '1' }, visit(9)]
      await refused(batch(writes, collection), 'not-found')
      await write(create(9))
      const first = await batch(writes, collection)
      await write(visit(9))
      await follower.sync()
      const again = await batch(writes, collection)
      t.deepEqual(
        [again.records.map(contentOf), first.isReplay, again.isReplay],
        [first.records.map(contentOf), false, true]
      )
      await refused(batch([visit(2)], collection), 'conflict')
      t.deepEqual(await follower.sync(), [])
    }
  )

  contract('the log can be read again from any change', async (t, { source, batch, follower }) => {
    await batch([visit(1), visit(1), create(4)])
    await batch([visit(1), { op: 'delete', id: '4' }])
    t.is((await follower.sync()).length, 5)
    const told = changes =>
      changes.map(({ position, before, after }) => [position, contentOf(before), contentOf(after)])
    for (const [i, { position }] of follower.changes.entries()) {
      t.deepEqual(told((await source.changes.read(position)).changes), told(follower.changes.slice(i + 1)))
    }
  })

  contract('a write wakes the reader', async (t, { source, write }) => {
    let wakes = 0
    source.changes.onWake(() => {
      wakes++
    })
    await eventually('three wake-ups', async () => (await write(visit(1))) && wakes >= 3)
    t.pass()
  })

  contract('a reader beside racing batches misses nothing', async (t, { batch, follower }) => {
    const random = seededRandom(5)
    const pick = list => list[Math.floor(random() * list.length)]
    const anyWrite = () => {
      const id = pick([1, 2, 3, 4, 5])
      return pick([
        create(id),
        visit(id),
        visit(id),
        { op: 'update', id: String(id), geometry: point(random(), random()) },
        { op: 'delete', id: String(id) }
      ])
    }
    let isWriting = true
    const writing = Promise.all(
      Array.from({ length: 4 }, async () => {
        for (let i = 0; i < 40; i++) {
          await batch(Array.from({ length: pick([1, 1, 2]) }, anyWrite)).catch(error =>
            t.regex(error.kind, /conflict|not-found/, error.message)
          )
        }
      })
    ).finally(() => {
      isWriting = false
    })
    const seen = []
    while (isWriting) {
      seen.push(...(await follower.read()))
      await new Promise(resolve => setTimeout(resolve, 1))
    }
    await writing
    seen.push(...(await follower.sync()))
    t.true(seen.length > 20 && seen.every(each => /^[-+~]/.test(each)), seen.join())
  })
}
