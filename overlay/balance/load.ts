import type { Collection } from '../../model/feature/collection.js'
import { type Box, type Point, WORLD, boxIntersection, boxUnion } from '../../model/geometry/box.js'
import { Grid, MAX_GRID_LEVEL } from '../../model/grid/grid.js'
import type { OverlayContext, LocalCache, WeightedPoint } from '../context.js'
import { ownsSpot } from '../membership/peer-record.js'
import { type Zone, spotAt } from '../zones/zone.js'

/** The data sample as a whole counts as this many part-queries, so it decides splits until there is real load. */
const DATA_WEIGHT = 32
const BYTES_PER_WEIGHT = 10_000
const MAX_LOADED_CELLS = 8192
const NEGLIGIBLE_LOAD = 0.01
/** Cells of all collections are told apart by where their centres lie in the finest grid. */
const FINEST = new Grid(MAX_GRID_LEVEL)

type Weights = Map<number, WeightedPoint>

/**
 * Where a peer's load, cached bytes and data lie on the map. From them follows its split indicator: how much load a
 * split of its zone would take off it. Joiners go to the peer with the highest.
 */
export class LoadMap {
  /** Part-queries for our zones, decaying exponentially with `loadHalfLifeMs`. */
  load = 0
  indicator = 0
  /** The bounding box of the sampled data. */
  readonly extent: Box
  private readonly loaded: Weights = new Map()
  private readonly data: WeightedPoint[]
  private dataInZones: WeightedPoint[] = []
  private zones: readonly Zone[] = []

  constructor(
    private readonly context: OverlayContext,
    collections: readonly Collection[],
    private readonly cache: LocalCache
  ) {
    const total = collections.reduce((sum, { featureCount }) => sum + featureCount, 0)
    const data: Weights = new Map()
    let extent: Box | undefined
    for (const { sample, gridLevel, featureCount } of collections) {
      const grid = new Grid(gridLevel)
      for (const [x, y] of sample) {
        const cell = grid.cellAt(x, y)
        addWeight(data, grid.center(cell), (DATA_WEIGHT * featureCount) / Math.max(1, total) / sample.length)
        extent = boxUnion(extent ?? grid.box(cell), grid.box(cell))
      }
    }
    this.data = [...data.values()]
    this.extent = boxIntersection(extent ?? WORLD, WORLD) ?? WORLD
  }

  /** A place where data lies. */
  randomPoint(): Point {
    let rest = this.context.random() * DATA_WEIGHT
    return this.data.find(({ weight }) => (rest -= weight) <= 0)?.center ?? [0, 0]
  }

  add(center: Point, weight: number): void {
    if (this.loaded.size >= MAX_LOADED_CELLS && !this.loaded.has(FINEST.cellAt(...center)))
      this.context.limits.reached('loadedCells')
    else addWeight(this.loaded, center, weight)
  }

  /** The load within a zone, to go with it to its next owner: without it a busy zone would look idle. */
  loadIn(zone: Zone): WeightedPoint[] {
    return [...this.loaded.values()].filter(({ center }) => zone.holds(spotAt(center)))
  }

  setZones(zones: readonly Zone[]): void {
    this.zones = zones
    this.dataInZones = this.data.filter(point => this.isOurs(point))
    for (const [key, point] of this.loaded) if (!this.isOurs(point)) this.loaded.delete(key)
    this.update()
  }

  beat(): void {
    const { heartbeatMs, loadHalfLifeMs } = this.context.settings
    const decay = 0.5 ** (heartbeatMs / loadHalfLifeMs)
    for (const [key, point] of this.loaded) if ((point.weight *= decay) < NEGLIGIBLE_LOAD) this.loaded.delete(key)
    this.update()
  }

  /** What a split should divide evenly, by cell. */
  weights(): WeightedPoint[] {
    const measured =
      this.context.settings.split === 'cache'
        ? this.cache
            .bytesByCell()
            .filter(point => this.isOurs(point))
            .map(({ center, weight }) => ({ center, weight: weight / BYTES_PER_WEIGHT }))
        : this.loaded.values()
    const weights: Weights = new Map()
    for (const { center, weight } of [...measured, ...this.dataInZones]) addWeight(weights, center, weight)
    return [...weights.values()]
  }

  update(): void {
    this.load = 0
    for (const { weight } of this.loaded.values()) this.load += weight
    let total = 0
    let heaviest = 0
    for (const { weight } of this.weights()) {
      total += weight
      heaviest = Math.max(heaviest, weight)
    }
    // A split cannot divide a cell, so a zone whose load is one hot cell must not attract joiners. Area breaks ties
    // between empty zones.
    const area = this.zones.reduce((sum, { box }) => sum + areaOf(boxIntersection(box, this.extent)), 0)
    this.indicator = Math.min(total, 2 * (total - heaviest)) + area / areaOf(this.extent)
  }

  private isOurs({ center }: WeightedPoint): boolean {
    return ownsSpot({ zones: this.zones }, spotAt(center))
  }
}

function addWeight(weights: Weights, center: Point, weight: number): void {
  const key = FINEST.cellAt(center[0], center[1])
  const point = weights.get(key)
  if (point === undefined) weights.set(key, { center, weight })
  else point.weight += weight
}

function areaOf(box: Box | null): number {
  return box === null ? 0 : (box[2] - box[0]) * (box[3] - box[1])
}
