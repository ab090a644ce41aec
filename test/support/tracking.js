import { Tracking } from '../../dist/backend/postgis/changes/tracking.js'

/** Runs `disco track` or `disco untrack`, in this process. */
export async function applyPlan(url, planner, ...tables) {
  const tracking = new Tracking(url)
  try {
    for (const step of (await tracking[planner](tables)).steps) await tracking.apply(step)
  } finally {
    await tracking.close()
  }
}
