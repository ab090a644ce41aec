import type { ClusterSnapshot } from '../../node/cluster-snapshot.js'
import { type Recent, quantileMs } from './activity.js'
import { byId, element } from './dom.js'
import { NO_FIGURE, counted, duration, perSecond, percent, whole } from './format.js'

const SVG = 'http://www.w3.org/2000/svg'
const TREND_POINTS = 30

interface Figure {
  title: string
  meaning: string
  format: (value: number) => string
  read: (recent: Recent, snapshot: ClusterSnapshot) => [value: number | undefined, detail: string]
}

const share = (part: number, all: number): number | undefined => (all === 0 ? undefined : Math.max(0, part / all))

const FIGURES: Figure[] = [
  {
    title: 'Hit rate',
    meaning:
      'Queries answered wholly from the caches. Below it, the share of all features answered that came from a cache.',
    format: percent,
    read({ counts }) {
      const ofFeatures = share(counts.cachedFeatures, counts.features)
      return [
        share(counts.hits, counts.queries),
        ofFeatures === undefined ? 'no features answered' : `${percent(ofFeatures)} of features`
      ]
    }
  },
  {
    title: 'Queries saved',
    meaning: 'How many fewer queries the back end got than the cluster answered.',
    format: perSecond,
    read: ({ counts: { queries, failed, backendQueries }, seconds }) => [
      share(queries - failed - backendQueries, seconds),
      `back end got ${whole(backendQueries)} of ${whole(queries - failed)}`
    ]
  },
  {
    title: 'Queries',
    meaning: 'Queries that entered at any peer.',
    format: perSecond,
    read: ({ counts, seconds }) => [share(counts.queries, seconds), `${whole(counts.failed)} failed`]
  },
  {
    title: 'Latency',
    meaning: "The median time from a query's start at its entry peer to its answer there.",
    format: duration,
    read({ latencies }, { latencyBoundsMs }) {
      const slowMs = quantileMs(0.99, latencies, latencyBoundsMs)
      return [
        quantileMs(0.5, latencies, latencyBoundsMs),
        slowMs === undefined ? 'no queries' : `median · p99 ${duration(slowMs)}`
      ]
    }
  },
  {
    title: 'Freshness',
    meaning: 'The longest that any peer has gone without confirming the change log.',
    format: duration,
    read({ counts }, { members }) {
      // An edge with nothing cached has no reason to ask.
      const agesMs = members.flatMap(({ changeAgeMs, role, cacheBytes }) =>
        changeAgeMs === null || (role === 'edge' && cacheBytes === 0) ? [] : [changeAgeMs]
      )
      const stale = counted(counts.stale, 'stale answer')
      return agesMs.length === 0
        ? [undefined, `no change log · ${whole(counts.stale)} stale`]
        : [Math.max(...agesMs), stale]
    }
  },
  {
    title: 'Pushes on time',
    meaning: 'Events sent to watchers within their deadline, over those sent or dropped.',
    format: percent,
    read: ({ counts: { pushesOnTime, pushesMissed } }) => [
      share(pushesOnTime, pushesOnTime + pushesMissed),
      `of ${counted(pushesOnTime + pushesMissed, 'push', 'pushes')}`
    ]
  }
]

/** The tiles of live figures, each with its trend. */
export class Figures {
  private readonly tiles = FIGURES.map(figure => {
    const [value, detail] = [element('dd', 'value', NO_FIGURE), element('dd', 'detail')]
    const chart = document.createElementNS(SVG, 'svg')
    const line = chart.appendChild(document.createElementNS(SVG, 'polyline'))
    chart.setAttribute('viewBox', '0 0 54 18')
    chart.ariaHidden = 'true'
    const tile = byId('figures').appendChild(
      element('div', '', element('dt', '', figure.title), value, detail, element('dd', '', chart))
    )
    tile.title = figure.meaning
    return { figure, value, detail, line, trend: [] as number[] }
  })

  show(recent: Recent, snapshot: ClusterSnapshot): void {
    for (const { figure, value, detail, line, trend } of this.tiles) {
      const [number, text] = figure.read(recent, snapshot)
      value.textContent = number === undefined ? NO_FIGURE : figure.format(number)
      detail.textContent = text
      if (number === undefined) trend.length = 0
      else if (trend.push(number) > TREND_POINTS) trend.shift()
      const top = figure.format === percent ? 1 : Math.max(...trend) || 1
      line.setAttribute(
        'points',
        trend.map((point, i) => `${(54 * i) / Math.max(1, trend.length - 1)},${18 - (18 * point) / top}`).join(' ')
      )
    }
  }
}
