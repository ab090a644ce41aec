import { readSession, writeSession } from './session-storage.js'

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
  /** By peer id, the index in the palette. */
  private readonly indexes = new Map(
    [...new URLSearchParams(readSession('colors'))].map(([id, index]) => [id, Number(index)])
  )

  of(id: string): string {
    if (!this.indexes.has(id)) {
      const uses = PALETTE.map((_, index) => [...this.indexes.values()].filter(used => used === index).length)
      this.indexes.set(id, uses.indexOf(Math.min(...uses)))
      writeSession(
        'colors',
        String(new URLSearchParams([...this.indexes].map(([peer, index]) => [peer, String(index)])))
      )
    }
    return PALETTE[this.indexes.get(id)!]
  }

  keepOnly(ids: readonly string[]): void {
    for (const id of this.indexes.keys()) if (!ids.includes(id)) this.indexes.delete(id)
  }
}
