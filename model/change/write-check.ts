import { DiscoError, messageOf } from '../../runtime/errors.js'
import { type FeatureId, type Geometry, type Properties, integerId } from '../feature/feature.js'
import { PADDED_WORLD, boxContains, envelopeOf } from '../geometry/box.js'
import { checkGeometry } from '../geometry/check.js'
import type { Layouts } from '../grid/cells.js'
import type { Write, WriteBatch } from './write.js'

/** docs/guides/writes.md states the same figures. */
export const WRITE_LIMITS = { writes: 1000, keyLength: 255, idLength: 1024, propertyDepth: 32 } as const

const MEMBERS: Record<Write['op'], readonly string[]> = {
  create: ['id', 'geometry', 'properties'],
  replace: ['id', 'ifVersions', 'geometry', 'properties'],
  update: ['id', 'ifVersions', 'geometry', 'properties', 'add'],
  delete: ['id', 'ifVersions']
}

/** Validates untrusted input as a batch of writes. The back end checks whether the properties suit the collection. */
export function checkBatch(value: unknown, layouts: Layouts): WriteBatch {
  const { writes, idempotencyKey } = objectOf(value, 'a batch')
  if (!Array.isArray(writes) || writes.length === 0) throw invalid('a batch needs at least one write')
  if (writes.length > WRITE_LIMITS.writes)
    throw new DiscoError('too-large', `A batch may hold ${WRITE_LIMITS.writes} writes, not ${writes.length}.`)
  if (
    idempotencyKey !== undefined &&
    !(isText(idempotencyKey, WRITE_LIMITS.keyLength) && /^[\x20-\x7e]+$/.test(idempotencyKey))
  ) {
    throw invalid(`an idempotency key must be 1 to ${WRITE_LIMITS.keyLength} printable ASCII characters`)
  }
  const checked = writes.map((write, index) => {
    try {
      return checkWrite(write, layouts)
    } catch (error) {
      if (writes.length === 1 || !(error instanceof DiscoError)) throw error
      throw new DiscoError(error.kind, `Write ${index + 1} of ${writes.length}: ${messageOf(error)}`)
    }
  })
  return idempotencyKey === undefined ? { writes: checked } : { writes: checked, idempotencyKey }
}

function checkWrite(value: unknown, layouts: Layouts): Write {
  const { op, collection: name, ...members } = objectOf(value, 'a write')
  if (op !== 'create' && op !== 'replace' && op !== 'update' && op !== 'delete')
    throw invalid('"op" must be create, replace, update or delete')
  if (typeof name !== 'string') throw invalid('"collection" must be a collection\'s id')
  const collection = layouts.of(name).collection.id
  const stray = Object.keys(members).find(member => members[member] !== undefined && !MEMBERS[op].includes(member))
  if (stray !== undefined)
    throw invalid(`${op} takes no ${JSON.stringify(stray.slice(0, 40))}, only ${MEMBERS[op].join(', ')}`)
  const { id, ifVersions, geometry, properties, add } = members
  if (op === 'create') {
    // Clients resolve these in a path, even percent-encoded, and would reach the collection instead.
    if (id === '.' || id === '..') throw invalid(`"id" cannot be "${id}", which no URL can name`)
    return {
      op,
      collection,
      id: id == null ? undefined : idOf(id),
      geometry: geometryOf(geometry),
      properties: propertiesOf(properties ?? {})
    }
  }
  if (
    ifVersions !== undefined &&
    !(Array.isArray(ifVersions) && ifVersions.every(version => typeof version === 'string'))
  ) {
    throw invalid('"ifVersions" must be a list of versions')
  }
  const target = { collection, id: String(idOf(id)), ifVersions }
  if (op === 'delete') return { op, ...target }
  if (op === 'replace')
    return { op, ...target, geometry: geometryOf(geometry), properties: propertiesOf(properties ?? {}) }
  const patch = properties === undefined ? undefined : propertiesOf(properties)
  return {
    op,
    ...target,
    geometry: geometry === undefined ? undefined : geometryOf(geometry),
    properties: patch,
    add: amountsOf(add, patch)
  }
}

function idOf(id: unknown): FeatureId {
  if (typeof id === 'bigint') return integerId(id)
  if (Number.isFinite(id) || isText(id, WRITE_LIMITS.idLength)) return id as FeatureId
  throw invalid(`"id" must be a number, or a string of 1 to ${WRITE_LIMITS.idLength} characters`)
}

function geometryOf(value: unknown): Geometry | null {
  if (value === undefined) throw invalid('"geometry" is missing; give null for a feature that has none')
  if (value === null) return null
  const geometry = checkGeometry(value)
  if (!boxContains(PADDED_WORLD, envelopeOf(geometry) ?? PADDED_WORLD))
    throw invalid('coordinates must be longitude (to ±180) and then latitude (to ±90)')
  return geometry
}

function propertiesOf(value: unknown): Properties {
  const properties = objectOf(value, '"properties"')
  for (const [name, member] of Object.entries(properties)) checkJson(member, name, 0)
  return properties as Properties
}

function checkJson(value: unknown, name: string, depth: number): void {
  if (depth > WRITE_LIMITS.propertyDepth)
    throw invalid(`property ${JSON.stringify(name)} is nested more than ${WRITE_LIMITS.propertyDepth} deep`)
  if (typeof value === 'object' && value !== null)
    for (const member of Object.values(value)) checkJson(member, name, depth + 1)
  else if (typeof value === 'number' && !Number.isFinite(value))
    throw invalid(`property ${JSON.stringify(name)} holds a number that is not finite`)
}

function amountsOf(value: unknown, patch: Properties = {}): Record<string, number | bigint> | undefined {
  if (value === undefined) return undefined
  for (const [name, amount] of Object.entries(objectOf(value, '"add"'))) {
    if (typeof amount !== 'bigint' && !Number.isFinite(amount))
      throw invalid(`the amount to add to ${JSON.stringify(name)} must be a number`)
    if (Object.hasOwn(patch, name)) throw invalid(`${JSON.stringify(name)} is both set and added to`)
  }
  return value as Record<string, number | bigint>
}

function objectOf(value: unknown, subject: string): Record<string, unknown> {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw invalid(`${subject} must be a JSON object`)
  return value as Record<string, unknown>
}

function isText(value: unknown, maxLength: number): value is string {
  return typeof value === 'string' && value !== '' && value.length <= maxLength
}

function invalid(fault: string): DiscoError {
  return new DiscoError('invalid', `Invalid write: ${fault}.`)
}
