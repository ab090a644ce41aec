import type { ReplyLine } from '../../wire/serving.js'

/** Stands in for wire/serving.ts in bundles, by package.json's `browser` map. A client answers no request. */
export class Serving {
  readonly size = 0

  constructor (_: unknown, private readonly line: ReplyLine) {}

  start (id: number): void {
    this.line.send(id, { type: 'Failure', kind: 'refused', message: 'A client answers no request.' })
  }

  cancel (): void {}

  close (): void {}

  advance (): void {}
}
