/** A piece of SQL whose values stay apart from its text until they are bound. */
export class Sql {
  constructor(
    private readonly texts: readonly string[],
    private readonly slots: readonly unknown[]
  ) {}

  /** The text with `$1`, `$2`, … and the values for them. */
  render(values: unknown[] = []): { text: string; values: unknown[] } {
    let text = this.texts[0]
    this.slots.forEach((slot, i) => {
      text += (slot instanceof Sql ? slot.render(values).text : `$${values.push(slot)}`) + this.texts[i + 1]
    })
    return { text, values }
  }
}

/** Whatever is put into the template is bound as a value, unless it is itself `Sql`. */
export function sql(texts: TemplateStringsArray, ...slots: unknown[]): Sql {
  return new Sql(texts, slots)
}

/**
 * A template for SQL that is installed in a database, whose text must stay the same however the source is wrapped. A
 * backslash at the end of a line is dropped, with the line break and the next line's indentation. Other backslashes are
 * kept as they are, and values are spliced in as text, not bound.
 */
export function installedSql(texts: TemplateStringsArray, ...values: Array<string | number>): string {
  return String.raw({ raw: texts.raw.map(text => text.replace(/\\\n */g, '')) }, ...values)
}

export function identifier(...names: string[]): Sql {
  return new Sql([names.map(name => `"${name.replaceAll('"', '""')}"`).join('.')], [])
}

export function joined(parts: readonly Sql[], separator: ', ' | ' AND ' | ' OR ' = ', '): Sql {
  return new Sql(['', ...parts.map((_, i) => (i < parts.length - 1 ? separator : ''))], parts)
}

export const ALWAYS = sql`TRUE`
export const NEVER = sql`FALSE`

export function allOf(conditions: readonly Sql[]): Sql {
  return junction(conditions, ' AND ', ALWAYS, NEVER)
}

export function anyOf(conditions: readonly Sql[]): Sql {
  return junction(conditions, ' OR ', NEVER, ALWAYS)
}

/** True also where the condition is NULL. */
export function unless(condition: Sql): Sql {
  return condition === ALWAYS ? NEVER : condition === NEVER ? ALWAYS : sql`((${condition}) IS NOT TRUE)`
}

function junction(conditions: readonly Sql[], separator: ' AND ' | ' OR ', neutral: Sql, decisive: Sql): Sql {
  if (conditions.includes(decisive)) return decisive
  const kept = conditions.filter(condition => condition !== neutral)
  return kept.length > 1 ? sql`(${joined(kept, separator)})` : (kept[0] ?? neutral)
}

/**
 * Approximates, from both sides, a test that SQL cannot state exactly. The test is true for every row where `must` is
 * true, and only for rows where `may` is true.
 */
export interface Bounds {
  may: Sql
  must: Sql
}

/** The bounds of a test that SQL cannot evaluate, which leave every row to `compileFilter`. */
export const UNDECIDED: Bounds = { may: ALWAYS, must: NEVER }

export function exactly(condition: Sql): Bounds {
  return { may: condition, must: condition }
}

/** Whether SQL alone decides the test. */
export function isExact({ may, must }: Bounds): boolean {
  return may === must
}

export function every(parts: readonly Bounds[]): Bounds {
  return combined(parts, allOf)
}

export function some(parts: readonly Bounds[]): Bounds {
  return combined(parts, anyOf)
}

function combined(parts: readonly Bounds[], join: (conditions: Sql[]) => Sql): Bounds {
  const may = join(parts.map(part => part.may))
  return parts.every(isExact) ? exactly(may) : { may, must: join(parts.map(part => part.must)) }
}
