import { recall, remember } from './session-storage.js'

const PALETTE = [
  '#5aa9ff',
  '#c792ff',
  '#2fd4c4',
  '#ff7eb6',
  '#b5d65a',
  '#ff9770',
  '#8c9bff',
  '#6fdcff',
  '#e3b98a',
  '#e879f9',
  '#86e3b0',
  '#b8c4d6'
]

/** A peer keeps its colour for as long as it is known, also over a reload. */
export class PeerColors {
  /** Places in the palette. */
  private readonly places = new Map(
    [...new URLSearchParams(recall('colors'))].map(([id, place]) => [id, Number(place)])
  )

  of(id: string): string {
    if (!this.places.has(id)) {
      const uses = PALETTE.map((_, place) => [...this.places.values()].filter(used => used === place).length)
      this.places.set(id, uses.indexOf(Math.min(...uses)))
      remember('colors', String(new URLSearchParams([...this.places].map(([peer, place]) => [peer, String(place)]))))
    }
    return PALETTE[this.places.get(id)!]
  }

  keepOnly(ids: readonly string[]): void {
    for (const id of this.places.keys()) if (!ids.includes(id)) this.places.delete(id)
  }
}
