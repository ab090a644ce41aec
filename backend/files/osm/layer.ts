import { join } from 'node:path'
import type { Position } from 'geojson'
import type { Geometry, Properties } from '../../../model/feature/feature.js'
import { Job } from '../../../runtime/job.js'
import { systemClock } from '../../../runtime/system-clock.js'
import { Sqlite } from '../../embedded/sqlite.js'
import type { FeatureSink, Layer, ReadOptions } from '../layer.js'
import { type OsmBatch, type Tags, osmBatches } from './blocks.js'
import { assembleArea, wound } from './rings.js'
import { isArea, isAreaRelation, propertiesOf } from './tags.js'

/** The share of the work that goes into the file itself; ways and relations are built after it. */
const DECODING_SHARE = 0.4

/** A way's positions as JSON, with `null` for a node that the file lacks. */
const POSITIONS_OF_WAY = `(
  SELECT '[' || group_concat(coalesce((SELECT position FROM nodes WHERE id = node.value), 'null')) || ']'
  FROM json_each(ways.nodes) AS node)`

export function osmLayer(options: ReadOptions): Layer {
  return {
    name: options.input.name,
    attribution: '© OpenStreetMap contributors, ODbL 1.0 (https://www.openstreetmap.org/copyright)',
    columns: { type: 'string' },
    holdsOnlyText: true,
    read: sink => new OsmReader(options, sink).read()
  }
}

/** Spills positions, ways and relations to disk, so that neither the size nor the order of the file matters. */
class OsmReader {
  private readonly spill: Sqlite
  /** Tagged ways and area relations: those spilled, and those built. */
  private spilled = 0
  private built = 0
  private cutWays = 0
  private lostWays = 0
  private lostRelations = 0

  constructor(
    private readonly options: ReadOptions,
    private readonly sink: FeatureSink
  ) {
    this.spill = new Sqlite(join(options.scratchDir, 'osm.sqlite'))
    this.spill.exec(`PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -16384; BEGIN;
      CREATE TABLE nodes (id INTEGER PRIMARY KEY, position TEXT);
      CREATE TABLE ways (id INTEGER PRIMARY KEY, tags TEXT, nodes TEXT);
      CREATE TABLE relations (id INTEGER PRIMARY KEY, tags TEXT, ways TEXT)`)
  }

  async read(): Promise<void> {
    const { input, warn } = this.options
    for await (const batch of osmBatches(input.chunks(fraction => this.sink.progress(fraction * DECODING_SHARE))))
      this.addBatch(batch)
    this.lostWays = await this.build(
      'way',
      `SELECT id, tags, ${POSITIONS_OF_WAY} FROM ways WHERE tags <> '[]'`,
      (positions, properties) => this.wayGeometry(JSON.parse(positions) as Array<Position | null>, properties)
    )
    this.lostRelations = await this.build('relation', 'SELECT id, tags, ways FROM relations', ways =>
      this.relationGeometry(JSON.parse(ways) as number[])
    )
    this.spill.close()
    if (this.cutWays > 0) warn(`${this.cutWays} ways lack some of their nodes, and are served as the lines that remain`)
    if (this.lostWays > 0) warn(`left out ${this.lostWays} ways for which the file has no two nodes in a row`)
    if (this.lostRelations > 0)
      warn(
        `left out ${this.lostRelations} area relations that lack members or do not close, as at the edge of an extract`
      )
  }

  private addBatch({ nodes, ways, relations }: OsmBatch): void {
    const positions = nodes.map(({ id, lon, lat }) => `"${id}":"[${lon},${lat}]"`)
    this.spill.run('INSERT OR REPLACE INTO nodes SELECT CAST(key AS INTEGER), value FROM json_each(?)', [
      `{${positions.join()}}`
    ])
    for (const { id, lon, lat, tags } of nodes) {
      if (tags.length > 0) this.add(`node/${id}`, { type: 'Point', coordinates: [lon, lat] }, propertiesOf(tags))
    }
    for (const way of ways) this.spillObject('ways', way.id, way.tags, way.nodes)
    for (const { id, tags, ways: members } of relations) {
      const outline = members.filter(({ role }) => ['outer', 'inner', '', 'exclave', 'enclave'].includes(role))
      if (isAreaRelation(tags)) this.spillObject('relations', id, tags, [...new Set(outline.map(way => way.id))])
    }
  }

  private spillObject(table: 'ways' | 'relations', id: number, tags: Tags, members: number[]): void {
    this.spill.run(`INSERT OR REPLACE INTO ${table} VALUES (?, ?, ?)`, [
      id,
      JSON.stringify(tags),
      JSON.stringify(members)
    ])
    if (tags.length > 0) this.spilled++
  }

  /** Returns how many objects had no geometry. */
  private async build(
    kind: 'way' | 'relation',
    sql: string,
    geometryOf: (members: string, properties: Properties) => Geometry | undefined
  ): Promise<number> {
    const job = new Job(systemClock)
    let lost = 0
    for (const [id, tags, members] of this.spill.rows<[bigint, string, string | null]>(sql)) {
      const properties = propertiesOf(JSON.parse(tags) as Tags)
      const geometry = geometryOf(members ?? '[]', properties)
      if (geometry === undefined) lost++
      else this.add(`${kind}/${id}`, geometry, properties)
      this.built++
      if (!job.isDue) continue
      this.sink.progress(DECODING_SHARE + ((1 - DECODING_SHARE) * this.built) / this.spilled)
      await job.pause()
    }
    return lost
  }

  private wayGeometry(positions: Array<Position | null>, properties: Properties): Geometry | undefined {
    const runs: Position[][] = [[]]
    for (const position of positions) {
      const run = runs[runs.length - 1]
      if (position === null) runs.push([])
      else if (!isSame(position, run.at(-1))) run.push(position)
    }
    const lines = runs.filter(run => run.length > 1)
    const [line] = lines
    if (lines.length === 0)
      return runs.length === 1 && runs[0].length === 1 ? { type: 'Point', coordinates: runs[0][0] } : undefined
    if (runs.length > 1) this.cutWays++
    if (lines.length > 1) return { type: 'MultiLineString', coordinates: lines }
    const isRing = runs.length === 1 && line.length >= 4 && isSame(line[0], line.at(-1))
    return isRing && isArea(properties)
      ? { type: 'Polygon', coordinates: [wound(line, true)] }
      : { type: 'LineString', coordinates: line }
  }

  /** With a member missing, a hole could pass for land, so the relation is left out whole. */
  private relationGeometry(wayIds: number[]): Geometry | undefined {
    const ways: Position[][] = []
    for (const id of wayIds) {
      const positions = this.spill.value<string>(`SELECT ${POSITIONS_OF_WAY} FROM ways WHERE id = ?`, [id])
      if (positions === null || positions.includes('null')) return undefined
      ways.push(JSON.parse(positions) as Position[])
    }
    return assembleArea(ways)
  }

  private add(id: string, geometry: Geometry, properties: Properties): void {
    this.sink.add(id, () => ({ id, geometry, properties }))
  }
}

function isSame(a: Position, b: Position | undefined): boolean {
  return a[0] === b?.[0] && a[1] === b[1]
}
