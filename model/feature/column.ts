import type { Column, Pack } from './pack.js'

/** More are seldom of use together, and clients choose what is derived. */
const MAX_COLUMNS = 32
/** The map that holds a pack's columns, and an entry in it. */
const MAP_BYTES = 200
const ENTRY_BYTES = 40

/**
 * The pack's column of this name, which is made on first use. It lives as long as the pack, and counts against the
 * cache that holds the pack. A pack never changes, so neither does a column: a feature that changes gets another pack.
 */
export function columnOf<Made extends Column>(pack: Pack, name: string, make: (pack: Pack) => Made): Made {
  return (pack.columns?.get(name) as Made | undefined) ?? setColumn(pack, name, make(pack))
}

/** Adds a column, or replaces the one of that name. Past the limit, the oldest goes. */
export function setColumn<Made extends Column>(pack: Pack, name: string, column: Made): Made {
  const before = columnBytes(pack)
  const columns = (pack.columns ??= new Map<string, Column>())
  if (!columns.delete(name) && columns.size === MAX_COLUMNS) columns.delete(columns.keys().next().value!)
  columns.set(name, column)
  pack.owner?.columnsGrew(columnBytes(pack) - before)
  return column
}

export function columnBytes({ columns }: Pack): number {
  if (columns === undefined) return 0
  let total = MAP_BYTES
  for (const { bytes } of columns.values()) total += ENTRY_BYTES + bytes
  return total
}
