/** The type hierarchy. `amenity/cafe` is an `amenity`; a collection may declare further parents. */

/** A union of types, each with its subtypes. `'all'` also holds the features that have no type. */
export type TypeSet = 'all' | readonly string[]

/** Declared parents by type, beside those that `/` gives. */
export type TypeParents = Readonly<Record<string, readonly string[]>>

/** What is worked out for a longer list of types is remembered, since a query asks again for each cell. */
const FEW_TYPES = 8
const NO_TYPES: readonly string[] = []

export class TypeHierarchy {
  private readonly declared: Array<[string, readonly string[]]>
  private pathSets: WeakMap<readonly string[], PathSet> | undefined
  private unions: WeakMap<readonly string[], WeakMap<readonly string[], readonly string[]>> | undefined

  constructor(parents: TypeParents = {}) {
    this.declared = Object.entries(parents)
  }

  /** Whether `type` is `ancestor` or one of its subtypes. */
  isA(type: string, ancestor: string): boolean {
    if (isUnderPath(type, ancestor)) return true
    return this.declared.length > 0 && this.paths([ancestor]).some(path => isUnderPath(type, path))
  }

  has(types: TypeSet, type: string | null): boolean {
    if (types === 'all' || type === null) return types === 'all'
    if (types.length <= FEW_TYPES) return types.some(ancestor => this.isA(type, ancestor))
    const sets = (this.pathSets ??= new WeakMap())
    const paths = sets.get(types) ?? sets.set(types, new PathSet().add(this.paths(types))).get(types)!
    return paths.covers(type)
  }

  /** Whether every feature of `inner` is one of `outer`. */
  subsumes(outer: TypeSet, inner: TypeSet): boolean {
    return outer === 'all' || outer === inner || (inner !== 'all' && inner.every(type => this.has(outer, type)))
  }

  /** The union, sorted, without a type that another member subsumes. */
  union(a: TypeSet, b: TypeSet): TypeSet {
    if (a === 'all' || b === 'all') return 'all'
    if (a.length + b.length <= FEW_TYPES) return this.reduced([...a, ...b])
    const first = a.length === 0 ? NO_TYPES : a
    const unions = (this.unions ??= new WeakMap())
    const known = unions.get(b) ?? unions.set(b, new WeakMap()).get(b)!
    if (!known.has(first)) {
      const union = this.reduced([...a, ...b])
      // A union that adds nothing is `a` itself, so that what is remembered of `a` goes on being of use.
      known.set(first, union.length === a.length && union.every((type, i) => type === a[i]) ? a : union)
    }
    return known.get(first)!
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

  private reduced(types: string[]): string[] {
    // Sorting puts a path before those that continue it, so a later member subsumes an earlier only by declaration.
    const kept = new Set<string>()
    const covered = new PathSet()
    for (const type of types.sort()) {
      if (covered.covers(type)) continue
      const paths = this.declared.length === 0 ? [type] : this.paths([type])
      if (paths.length > 1)
        for (const other of kept) if (paths.some(path => isUnderPath(other, path))) kept.delete(other)
      kept.add(type)
      covered.add(paths)
    }
    return [...kept]
  }
}

class PathSet {
  private readonly paths = new Set<string>()
  private readonly lengths = new Set<number>()

  add(paths: readonly string[]): this {
    for (const path of paths) {
      this.paths.add(path)
      this.lengths.add(path.length)
    }
    return this
  }

  /** Whether the type is one of the paths, or continues one with `/`. */
  covers(type: string): boolean {
    for (const length of this.lengths)
      if ((type.length === length || type[length] === '/') && this.paths.has(type.slice(0, length))) return true
    return false
  }
}

function isUnderPath(type: string, path: string): boolean {
  return type.startsWith(path) && (type.length === path.length || type[path.length] === '/')
}
