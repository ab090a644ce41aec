const NUMBERS = [
  0,
  -0,
  1,
  -1,
  2,
  0.5,
  90,
  -90,
  180,
  -180,
  181,
  255,
  65_536,
  2 ** 31,
  2 ** 32 - 1,
  2 ** 53,
  1e308,
  -1e308,
  5e-324,
  NaN,
  Infinity,
  -Infinity
]
const WORDS = [
  '',
  ' ',
  '(',
  ')',
  '[',
  ']',
  '{',
  '}',
  ',',
  '"',
  "'",
  '\\',
  '%',
  '%00',
  '%ff',
  '&',
  '=',
  '/',
  '..',
  '-',
  '\0',
  '\n',
  '\ud800',
  '\u{1f68c}',
  'ß',
  'null',
  'NOT ',
  ' AND ',
  ' OR ',
  'EMPTY',
  '1e999',
  '9007199254740993',
  '__proto__',
  'constructor',
  'toString',
  'type',
  'things'
]

/** Damages valid input only a little, so that it gets deep into a parser before it is refused. */
export class Mutator {
  constructor(random) {
    this.random = random
  }

  below(limit) {
    return Math.floor(this.random() * limit)
  }

  pick(items) {
    return items[this.below(items.length)]
  }

  /** A number of repeats: mostly a few, now and then thousands. */
  times() {
    return this.random() < 0.9 ? 2 + this.below(3) : this.pick([101, 1001, 5000])
  }

  text(text) {
    for (let edits = 1 + this.below(2); edits > 0; edits--) {
      const start = this.below(text.length + 1)
      const piece = text.slice(start, start + this.below(12))
      const replace = middle => text.slice(0, start) + middle + text.slice(start + piece.length)
      text = this.pick([
        () => replace(''),
        () => replace(this.pick(WORDS)),
        () => replace(this.pick(WORDS).repeat(this.times()) + piece),
        () => replace(piece.repeat(this.times())),
        () => text.slice(0, start),
        () => text.slice(0, start) + text.slice(start).replace(/-?\d+(\.\d+)?/, this.pick(NUMBERS)),
        () => text.slice(0, start) + text.slice(start).replace(/-?\d+(\.\d+)?/, this.below(200) - 100)
      ])()
    }
    return text
  }

  bytes(original) {
    const bytes = Buffer.from(original)
    const at = this.below(bytes.length)
    return this.pick([
      () => bytes.fill(this.below(256), at, Math.min(bytes.length, at + 1)),
      () => bytes.fill(this.pick([0, 127, 128, 255]), at, Math.min(bytes.length, at + this.pick([1, 4, 8, 200]))),
      () => bytes.subarray(0, at),
      () => Buffer.concat([bytes.subarray(0, at), bytes.subarray(this.below(bytes.length))])
    ])()
  }

  /** Changes one member somewhere inside. With `keepsTypes`, the result still fits the same schema. */
  value(value, keepsTypes = false) {
    if (!keepsTypes && this.random() < 0.15)
      return this.pick([
        null,
        true,
        [],
        {},
        [value],
        { [this.pick(WORDS)]: value },
        this.pick(NUMBERS),
        this.pick(WORDS),
        undefined
      ])
    if (typeof value === 'number') return this.pick(NUMBERS)
    if (typeof value === 'boolean') return !value
    if (typeof value === 'string')
      return /^[[{]/.test(value) ? this.json(value) : this.random() < 0.3 ? this.pick(WORDS) : this.text(value)
    if (value instanceof Uint8Array) return this.bytes(value)
    if (typeof value !== 'object' || value === null || Object.keys(value).length === 0) return value
    if (Array.isArray(value) && this.random() < 0.3)
      return this.pick([() => [], () => value.slice(1), () => Array(this.times()).fill(value).flat()])()
    const key = this.pick(Object.keys(value))
    return Object.assign(Array.isArray(value) ? [...value] : { ...value }, {
      [key]: this.value(value[key], keepsTypes)
    })
  }

  json(text) {
    return this.random() < 0.3 ? this.text(text) : (JSON.stringify(this.value(JSON.parse(text))) ?? '')
  }
}
