/** The interface between the importer and the reader of each file format. */
import type { CollectionSettings, PropertyKind } from '../../model/feature/collection.js'
import type { Geometry, Properties } from '../../model/feature/feature.js'
import type { Json } from '../../model/feature/json.js'
import type { FileSettings } from '../options.js'
import type { InputFile } from './input-file.js'

/** What a format's reader is given. */
export interface ReadOptions {
  input: InputFile
  file: FileSettings
  /** A folder for data that is too large to keep in memory. It is removed after the import. */
  scratchDir: string
  settingsOf: (layer: string) => CollectionSettings
  warn: (message: string) => void
}

/** The part of a file that becomes one collection. Its fields need be complete only once it has been read. */
export interface Layer {
  name: string
  title?: string
  description?: string
  attribution?: string
  geometryName?: string
  /** The columns that the file declares, with their kinds where it gives them. */
  columns?: Record<string, PropertyKind | null>
  /** Set when values are free text, so that one that looks like a date is still a string. */
  holdsOnlyText?: boolean
  read: (sink: FeatureSink) => Promise<void>
}

export interface FeatureSink {
  /** `build` throws a `DiscoError` for a broken feature, which is then reported with its `place` in the file. */
  add: (place: string, build: () => FileFeature | FileFeature[]) => void
  progress: (fraction: number) => void
}

export interface FileFeature {
  /** The id in the file, if there is one. */
  id?: Json
  /** Checked, and in longitude and latitude. */
  geometry: Geometry | null
  properties: Properties
}

/** Assigns even the name `__proto__`, which `=` would swallow. */
export function setProperty(properties: Properties, name: string, value: Json): void {
  if (name === '__proto__')
    Object.defineProperty(properties, name, { value, enumerable: true, writable: true, configurable: true })
  else properties[name] = value
}

/** A `bigint` only where a `number` would not be exact. */
export function exactInteger(value: bigint): number | bigint {
  return Number.isSafeInteger(Number(value)) ? Number(value) : value
}

/** The column of that name, in any case if none has it exactly. */
export function columnCalled(name: string, columns: readonly string[]): string | undefined {
  return columns.includes(name) ? name : columns.find(column => column.toLowerCase() === name.toLowerCase())
}
