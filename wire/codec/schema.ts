/** A FlatBuffers schema whose root is a table holding one union, in the form that `generate.js` writes. */
export interface Schema {
  /** The union's members, in order. */
  bodies: readonly string[]
  tables: Readonly<Record<string, readonly Field[]>>
}

/** Name; `bool`, `ubyte`, `uint`, `double`, `string` or a table's name; and how many there are. */
export type Field = readonly [name: string, type: string, shape: 'single' | 'optional' | 'vector']
