import type { Result } from '../engine/result.js'
import type { Dataset } from '../workload/data/dataset.js'
import { type Html, markup, wideTable } from './html.js'
import { layout } from './layout.js'
import { plot } from './plot.js'
import { type Experiment, experimentsOf, trialRowsOf } from './trials.js'

/** The report of the push scenario. */
export function trialsPage(result: Result, dataset: Dataset): string {
  const experiments = experimentsOf(result.trials)
  const body = markup`<p>A push is on time if its subscriber has the change, or a later one, within the rule's deadline
from the commit. Under Server-Push (<i>server</i>) the origin sends each change to the interested edges; under
Client-Push (<i>client</i>) the edge that wrote it does. Lines that coincide hide each other: the tables have them
all.</p>
<div class="grid">${experiments.map(onTimePlot)}</div>
${experiments.map(experiment => markup`<h2>${experiment.title}</h2>${wideTable(trialRowsOf(experiment))}`)}
<footer>Kanitkar and Delis measured 87% at 20 clients and about 80% at 100 for Server-Push under Zipf access, and 69% at
100 for Client-Push, on one shared Ethernet. Here each peer has an uplink of its own.</footer>`
  return layout(result, [result], dataset, body)
}

function onTimePlot({ title, across, variants }: Experiment): Html {
  return plot({
    title,
    note:
      across === 'load'
        ? 'One subscriber. Load is what it is offered, over what its link carries.'
        : 'Each client is an edge that writes, and watches a twentieth of the items.',
    unit: '% on time',
    ceiling: 100,
    across,
    lines: variants.map(({ label, trials }) => ({
      label,
      points: trials.filter(({ pushes }) => pushes > 0).map(({ level, onTime }) => [level, 100 * onTime])
    }))
  })
}
