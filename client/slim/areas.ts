import type { Areas as FullAreas } from '../../push/areas.js'

/** Stands in for push/areas.ts in bundles, by package.json's `browser` map. A client follows cells, and never covers an area. */
export class Areas implements Omit<FullAreas, 'cover'> {
  readonly size = 0

  sending (): () => void {
    return () => {}
  }

  restart (): void {}

  fail (): void {}
}
