import type { PropertyKind } from '../../../model/feature/collection.js'
import type { Properties } from '../../../model/feature/feature.js'
import type { Json } from '../../../model/feature/json.js'
import { temporalKindOf } from '../../files/times.js'

/** The catalog travels to every edge, so it lists no more properties than this. */
export const MAX_LISTED_PROPERTIES = 4096

/** Infers, for each property of the features added, the narrowest kind that holds all its values. */
export class PropertyKinds {
  hasOverflowed = false
  /** `null` while a property has had no value. */
  private readonly seen = new Map<string, PropertyKind | null>()

  constructor(private readonly holdsOnlyText: boolean) {}

  add(properties: Properties): void {
    for (const name in properties) {
      const value = properties[name]
      const known = this.seen.get(name)
      if (
        known === 'any' ||
        (known === 'string' && typeof value === 'string') ||
        (known !== undefined && value === null)
      )
        continue
      if (known === undefined && this.seen.size >= MAX_LISTED_PROPERTIES) this.hasOverflowed = true
      else this.seen.set(name, value === null ? null : widest(known, this.holdsOnlyText ? 'string' : kindOf(value)))
    }
  }

  /** A kind that the file declares is kept, unless the values need a wider one. */
  kinds(declared: Record<string, PropertyKind | null>): Record<string, PropertyKind> {
    const names = new Set([...Object.keys(declared), ...this.seen.keys()])
    return Object.fromEntries(
      [...names].map(name => {
        const declaredKind = Object.hasOwn(declared, name) ? declared[name] : null
        const seenKind = this.seen.get(name) ?? null
        return [name, seenKind === null ? (declaredKind ?? 'any') : widest(declaredKind, seenKind)]
      })
    )
  }
}

export function kindOf(value: Json): PropertyKind {
  switch (typeof value) {
    case 'string':
      return temporalKindOf(value) ?? 'string'
    case 'number':
      return Number.isInteger(value) ? 'integer' : 'number'
    case 'bigint':
      return 'integer'
    case 'boolean':
      return 'boolean'
    default:
      return 'any'
  }
}

const NUMERIC: PropertyKind[] = ['integer', 'number']
const TEXTUAL: PropertyKind[] = ['string', 'date', 'timestamp']

function widest(a: PropertyKind | null | undefined, b: PropertyKind): PropertyKind {
  if (a === null || a === undefined || a === b) return b
  if (NUMERIC.includes(a) && NUMERIC.includes(b)) return 'number'
  return TEXTUAL.includes(a) && TEXTUAL.includes(b) ? 'string' : 'any'
}
