import * as L from 'leaflet'
import type { Answer, Conditions, Feature, Plan } from '../../../client/index.js'
import { messageOf } from '../../../runtime/errors.js'
import { byId, element, onSubmit, showTab, tinted, typesIn } from './dom.js'
import { featureRow } from './feature-popup.js'
import { FeatureLayer, type Paint } from './feature-layer.js'
import { counted, duration, peerName, whole } from './format.js'
import { boundsOf, boxOf, pointOf } from './geography.js'
import type { PeerColors } from './peer-colors.js'
import { type Scene, typeOf } from './scene.js'
import { type Region, boxAround } from './tools.js'

const LISTED_FEATURES = 50
const RESULT_PAINT: Paint = { color: '#e7edf699', widthPixels: 1.2 }
const POINT_PAINT: Paint = { color: '#fff', widthPixels: 2.5 }
const BUILDING_PAINT: Paint = { ...RESULT_PAINT, color: '#9fb0c8', fill: '#9fb0c8' }
const CELL_COLORS = { probe: '#4ade80', remainder: '#ffab40' }

const isPoint = ({ geometry }: Feature): boolean => geometry?.type.endsWith('Point') === true

/** A drawn query: its plan on the map, the peers it touched, and its results. */
export class QueryPanel {
  private readonly shapes = L.layerGroup()
  private readonly results = new FeatureLayer('results')
  private readonly output = byId('query-result')
  private region?: Region
  private running?: AbortController

  constructor(
    private readonly scene: Scene,
    private readonly colors: PeerColors
  ) {
    const { map } = scene
    map.addLayer(this.shapes).addLayer(this.results)
    onSubmit('query-form', () => void this.run(this.region ?? boxAround(map, map.getCenter())))
    byId('query-clear').addEventListener('click', () => this.clear())
    this.clear()
  }

  clear(): void {
    this.begin(undefined)
    this.output.replaceChildren(
      element(
        'p',
        'empty',
        'Choose Box or Radius and drag on the map, to see which cells were cached, which were fetched, ' +
          'and by which peers.'
      )
    )
  }

  async run(region: Region): Promise<void> {
    const { disco, collection } = this.scene
    const signal = this.begin(region)
    showTab('query-tab')
    this.output.replaceChildren(element('p', 'empty', 'Asking the cluster…'))
    const where: Conditions =
      region instanceof L.Circle
        ? { near: pointOf(region.getLatLng()), radiusMeters: region.getRadius() }
        : { bbox: boxOf(region.getBounds()) }
    const filter = byId<HTMLInputElement>('query-filter').value.trim() || undefined
    const startMs = performance.now()
    try {
      const answer = await disco.query(collection.id, {
        ...where,
        types: typesIn('query-types'),
        filter,
        explain: true,
        signal
      })
      this.show(answer, performance.now() - startMs)
      region.bringToFront()
    } catch (error) {
      if (!signal.aborted) this.output.replaceChildren(element('p', 'error', messageOf(error)))
    }
  }

  private begin(region: Region | undefined): AbortSignal {
    this.running?.abort()
    this.running = new AbortController()
    this.region = region
    this.shapes.clearLayers()
    this.results.show([], () => RESULT_PAINT)
    if (region !== undefined) this.shapes.addLayer(region)
    byId('query-run').textContent = region === undefined ? 'Query the centre' : 'Run again'
    byId('query-clear').hidden = region === undefined
    return this.running.signal
  }

  private show({ features, numberMatched, next, isStale, ageMs, trace }: Answer, tookMs: number): void {
    const { scene, output } = this
    const plan = trace.shipped?.plan
    this.results.show(features, feature =>
      isPoint(feature) ? POINT_PAINT : typeOf(feature, scene).startsWith('building') ? BUILDING_PAINT : RESULT_PAINT
    )
    const isOpenEnded = numberMatched === undefined && next !== undefined
    const title = `${isOpenEnded ? 'Over ' : ''}${counted(numberMatched ?? features.length, 'feature')}`
    output.replaceChildren(
      element('div', 'bar', element('h3', '', title), element('span', 'quiet', `${duration(tookMs)} round trip`))
    )
    if (isStale)
      output.append(element('p', 'error', `The data could not be reached. This answer is ${duration(ageMs)} old.`))
    if (plan !== undefined) this.showPlan(plan)
    if (features.length === 0) return output.append(element('p', 'empty', 'Nothing here matches.'))
    // List named features first, and then points.
    const rank = (feature: Feature): number =>
      2 * Number(feature.properties?.name !== undefined) + Number(isPoint(feature))
    const listed = features.toSorted((a, b) => rank(b) - rank(a)).slice(0, LISTED_FEATURES)
    output.append(
      element('ul', 'rows', ...listed.map(feature => featureRow(scene.map, feature, typeOf(feature, scene))))
    )
    if (features.length > listed.length)
      output.append(element('p', 'quiet', `The list shows ${listed.length}, and the map ${whole(features.length)}.`))
  }

  private showPlan({ parts, reason }: Plan): void {
    this.output.append(element('p', 'quiet', reason))
    if (parts.length === 0) return
    const key = (['probe', 'remainder'] as const).map(kind => {
      const cells = parts.flatMap(part => part[kind])
      for (const cell of cells) {
        this.shapes.addLayer(
          L.rectangle(boundsOf(cell), {
            pane: 'shapes',
            interactive: false,
            className: kind,
            color: CELL_COLORS[kind],
            weight: 1.5,
            fillOpacity: 0.16
          })
        )
      }
      return element(
        'span',
        kind,
        element('span', 'swatch'),
        `${kind === 'probe' ? 'Probe' : 'Remainder'}: ${counted(cells.length, 'cell')}`
      )
    })
    const head = element(
      'tr',
      '',
      ...['Peer', 'Plan', 'Hops', 'Probe', 'Remainder'].map(name => element('th', '', name))
    )
    const rows = parts.map(({ peer, choice, hops, probe, remainder }) =>
      element(
        'tr',
        '',
        element('td', 'name', tinted(element('span', 'swatch'), this.colors.of(peer)), peerName(peer)),
        ...[choice, hops, probe.length, remainder.length].map(value => element('td', '', String(value)))
      )
    )
    this.output.append(
      element('p', 'key', ...key),
      element('table', '', element('thead', '', head), element('tbody', '', ...rows))
    )
  }
}
