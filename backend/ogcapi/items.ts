import type { CollectionSettings } from '../../model/feature/collection.js'
import { type Feature, type FeatureId, type Geometry, integerId } from '../../model/feature/feature.js'
import { type Json, isObject } from '../../model/feature/json.js'
import { checkGeometry } from '../../model/geometry/check.js'
import { DiscoError } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import type { Log } from '../../runtime/log.js'
import { systemClock } from '../../runtime/system-clock.js'
import { fingerprint } from '../fingerprint.js'
import { type JsonObject, StatusError, type OgcApiClient, objectsIn } from './client.js'

export interface ItemsPage {
  features: Feature[]
  matched: number | undefined
  /** `'elsewhere'`: there is a next link, but to another origin. */
  next: URL | 'elsewhere' | undefined
}

/** Fetches the items of one collection of an OGC API, and converts them to the model's features. */
export class Items {
  /** Set once a feature has come with no id. It is served with a digest as its id, which the service does not know. */
  hasDigestIds = false
  private hasWarned = false

  constructor(
    readonly client: OgcApiClient,
    readonly id: string,
    readonly settings: CollectionSettings,
    private readonly log: Log
  ) {}

  url(parameters: Record<string, string>): URL {
    return this.client.url(['collections', this.id, 'items'], parameters)
  }

  async page(url: URL, signal: AbortSignal): Promise<ItemsPage> {
    const body = await this.client.get(url, signal)
    const given = objectsIn(body.features)
    if (!Array.isArray(body.features) || given.length < body.features.length) {
      throw new StatusError(200, `${this.client.name} sent no FeatureCollection for "${this.id}"`)
    }
    const job = new Job(systemClock, { signal })
    const features: Feature[] = []
    for (const each of given) {
      if (job.isDue) await job.pause()
      features.push(this.featureOf(each))
    }
    if (new Set(features.map(({ id }) => String(id))).size < features.length) {
      throw new StatusError(
        200,
        `${this.client.name} gives several features of "${this.id}" one id: name a unique property in the setting "id"`
      )
    }
    const links = objectsIn(body.links).filter(link => link.rel === 'next' && typeof link.href === 'string')
    const link = links.find(({ type }) => typeof type === 'string' && type.includes('json')) ?? links.at(0)
    const { numberMatched } = body
    return {
      features,
      matched: typeof numberMatched === 'number' && numberMatched >= features.length ? numberMatched : undefined,
      next: link && (this.client.follow(link.href as string, url) ?? 'elsewhere')
    }
  }

  /**
   * Fetches one feature by the service's own id. `'unnamed'` means that the service sent a feature with no id, which
   * may not be the one asked for.
   */
  async one(id: string, signal: AbortSignal): Promise<Feature | 'unnamed' | undefined> {
    try {
      const body = await this.client.get(this.client.url(['collections', this.id, 'items', id]), signal)
      const ownId = idOf(body.id)
      if (ownId === undefined) return body.geometry === undefined ? undefined : 'unnamed'
      return String(ownId) === id ? this.featureOf(body) : undefined
    } catch (error) {
      // Some services answer 400 to an id of the wrong type.
      if (error instanceof StatusError && [400, 404, 410].includes(error.status)) return undefined
      throw error
    }
  }

  private featureOf(given: JsonObject): Feature {
    const properties = isObject(given.properties) ? given.properties : {}
    const { id: idProperty } = this.settings
    let id = idOf(idProperty === undefined ? given.id : properties[idProperty])
    if (id === undefined && idProperty !== undefined) {
      throw new StatusError(
        200,
        `a feature of "${this.id}" has no text or number in "${idProperty}", which the setting "id" names`
      )
    }
    if (id === undefined) {
      this.hasDigestIds = true
      id = fingerprint([given.geometry ?? null, this.visible(properties)])
    }
    return { id, geometry: this.geometryOf(given.geometry ?? null, id), properties }
  }

  visible(properties: Feature['properties']): Feature['properties'] {
    const { hidden } = this.settings
    return hidden === undefined
      ? properties
      : Object.fromEntries(Object.entries(properties).filter(([name]) => !hidden.includes(name)))
  }

  private geometryOf(given: Json, id: FeatureId): Geometry | null {
    try {
      return given === null ? null : checkGeometry(given)
    } catch (error) {
      if (!(error instanceof DiscoError)) throw error
      if (!this.hasWarned)
        this.log.warn(
          { collection: this.id, id: String(id), reason: error.message },
          'a broken geometry is served as null'
        )
      this.hasWarned = true
      return null
    }
  }
}

function idOf(value: Json | undefined): FeatureId | undefined {
  if (typeof value === 'bigint') return integerId(value)
  return typeof value === 'string' || typeof value === 'number' ? value : undefined
}
