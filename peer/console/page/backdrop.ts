import type { Feature } from '../../../client/index.js'
import { messageOf } from '../../../runtime/errors.js'
import { MAX_WHOLE_FEATURES } from '../cluster-view.js'
import { byId, showText } from './dom.js'
import { FeatureLayer, type Paint } from './feature-layer.js'
import { whole } from './format.js'
import { boxOf } from './geography.js'
import { type Scene, typeOf } from './scene.js'

const MAX_VIEW_FEATURES = 10_000
const MAX_SPARSE_FEATURES = 1000
const REUSE_MS = 600_000
const DEBOUNCE_MS = 250

const PAINTS: Array<[type: RegExp, paint: Paint]> = [
  [/^highway\/(motorway|trunk|primary|secondary)/, { color: '#66758f', widthPixels: 1.8 }],
  [/^(highway|railway)\b/, { color: '#38455b', widthPixels: 1 }],
  [/^building\b/, { color: '#334056', fill: '#334056', widthPixels: 1 }],
  [/^(waterway\b|natural\/water)/, { color: '#27608f', fill: '#1a3d5c', widthPixels: 3 }],
  [/^(leisure|natural|landuse\/(forest|grass|meadow))\b/, { color: '#1c3d30', fill: '#1c3d30', widthPixels: 1 }],
  [/^(boundary|landuse)\b/, { color: '#2b374b', widthPixels: 1 }]
]
const PLAIN: Paint = { color: '#66758f', fill: '#66758f26', widthPixels: 1.4 }
const SPARSE: Paint = { ...PLAIN, color: '#98a6bb', widthPixels: 2.5 }

/** The data itself, drawn in place of a base map. */
export class Backdrop {
  private readonly layer = new FeatureLayer('backdrop')
  private loading?: AbortController
  /** Set while the whole collection is drawn or loading. */
  private entire?: { untilMs: number }
  private readonly tooLarge = new Set<string>()
  private timer?: ReturnType<typeof setTimeout>

  constructor(private readonly scene: Scene) {
    this.layer.addTo(scene.map)
    scene.map.on('moveend', () => this.refresh())
  }

  reset(): void {
    this.loading?.abort()
    this.entire = undefined
    this.layer.show([], () => PLAIN)
    this.refresh()
  }

  refresh(): void {
    clearTimeout(this.timer)
    if (this.entire === undefined || Date.now() > this.entire.untilMs)
      this.timer = setTimeout(() => void this.load(), DEBOUNCE_MS)
  }

  private draw(features: readonly Feature[]): void {
    const { scene } = this
    const plain = features.length < MAX_SPARSE_FEATURES ? SPARSE : PLAIN
    this.layer.show(
      features.filter(feature => typeOf(feature, scene).split('/')[0] !== scene.vehicleType),
      feature => PAINTS.find(([type]) => type.test(typeOf(feature, scene)))?.[1] ?? plain
    )
  }

  private async load(): Promise<void> {
    const { map, disco, collection } = this.scene
    this.loading?.abort()
    const { signal } = (this.loading = new AbortController())
    const isSmall = collection.featureCount <= MAX_WHOLE_FEATURES && !this.tooLarge.has(collection.id)
    const bbox = isSmall ? undefined : boxOf(map.getBounds())
    if (isSmall) this.entire = { untilMs: Date.now() + REUSE_MS }
    const state = byId('map-state')
    showText(state, 'Loading features…')
    try {
      const features: Feature[] = []
      let after: string | undefined
      do {
        const page = await disco.query(collection.id, {
          bbox,
          after,
          limit: MAX_VIEW_FEATURES,
          strategy: 'ship',
          signal
        })
        features.push(...page.features)
        after = page.next
        this.draw(features)
      } while (isSmall && after !== undefined && features.length < MAX_WHOLE_FEATURES)
      if (after !== undefined) {
        // The catalog's count may be an estimate, or old.
        this.tooLarge.add(collection.id)
        this.entire = undefined
        showText(state, `Showing ${whole(features.length)} of the features here. Zoom in to see all.`)
      } else {
        showText(
          state,
          features.some(({ geometry }) => geometry !== null)
            ? ''
            : isSmall
              ? 'This collection has nothing to draw.'
              : 'There are no features in this view.'
        )
      }
    } catch (error) {
      if (signal.aborted) return
      this.entire = undefined
      showText(state, `The features could not be loaded. ${messageOf(error)}`)
    }
  }
}
