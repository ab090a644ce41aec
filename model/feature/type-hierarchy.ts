/** The type hierarchy. `amenity/cafe` is an `amenity`; a collection may declare further parents. */

/** A union of types, each with its subtypes. `'all'` also holds the features that have no type. */
export type TypeSet = 'all' | readonly string[]

/** Declared parents by type, beside those that `/` gives. */
export type TypeParents = Readonly<Record<string, readonly string[]>>

export class TypeHierarchy {
  private readonly declared: Array<[string, readonly string[]]>

  constructor(parents: TypeParents = {}) {
    this.declared = Object.entries(parents)
  }

  /** Whether `type` is `ancestor` or one of its subtypes. */
  isA(type: string, ancestor: string): boolean {
    if (isUnderPath(type, ancestor)) return true
    return this.declared.length > 0 && this.paths([ancestor]).some(path => isUnderPath(type, path))
  }

  has(types: TypeSet, type: string | null): boolean {
    return types === 'all' || (type !== null && types.some(ancestor => this.isA(type, ancestor)))
  }

  /** Whether every feature of `inner` is one of `outer`. */
  subsumes(outer: TypeSet, inner: TypeSet): boolean {
    return outer === 'all' || (inner !== 'all' && inner.every(type => this.has(outer, type)))
  }

  /** The union, sorted, without a type that another member subsumes. */
  union(a: TypeSet, b: TypeSet): TypeSet {
    if (a === 'all' || b === 'all') return 'all'
    // Each member is expanded once, not once for every other member that it is compared with.
    const kept = new Map<string, string[]>()
    const isUnder = (type: string, paths: string[]): boolean => paths.some(path => isUnderPath(type, path))
    for (const type of [...a, ...b].sort()) {
      if ([...kept.values()].some(paths => isUnder(type, paths))) continue
      const paths = this.paths([type])
      for (const other of kept.keys()) if (isUnder(other, paths)) kept.delete(other)
      kept.set(type, paths)
    }
    return [...kept.keys()]
  }

  /**
   * The types with their declared descendants: a feature is in the set if its type equals one, or continues one with
   * `/`.
   */
  paths(types: readonly string[]): string[] {
    const paths = [...new Set(types)]
    for (const path of paths) {
      for (const [child, parents] of this.declared) {
        if (!paths.includes(child) && parents.some(parent => isUnderPath(parent, path))) paths.push(child)
      }
    }
    return paths
  }
}

function isUnderPath(type: string, path: string): boolean {
  return type.startsWith(path) && (type.length === path.length || type[path.length] === '/')
}
