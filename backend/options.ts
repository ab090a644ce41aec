import type { CollectionSettings } from '../model/feature/collection.js'
import type { Log } from '../runtime/log.js'

/** What every back end is opened with. */
export interface SourceOptions {
  log: Log
  /** Where a file's imported store is kept. */
  dataDir: string
  /** When given, only these collections are served, each as its settings say. */
  collections?: Record<string, CollectionSettings>
  /** Back-end queries under way at once; further ones wait their turn. */
  maxConcurrentQueries?: number
  /** How long one SQL statement or one request to an OGC API may take. */
  timeoutMs?: number
  /** Whether the source takes writes. */
  writable?: boolean
  /**
   * What to do when a source file has changed since its store took writes. Without it, opening fails and names both
   * choices.
   */
  onChangedFile?: 'keep-store' | 'reimport'
  /** How to read a file that does not say so itself. */
  file?: FileSettings
  onProgress?: (progress: ImportProgress) => void
  /** Stops an import or a start-up under way. */
  signal?: AbortSignal
}

export interface FileSettings {
  /** A WHATWG encoding label, such as `windows-1252`. */
  encoding?: string
  /** The coordinates' reference system, such as `EPSG:25832`, or a PROJ or WKT definition. */
  crs?: string
  /** Import the other features when some are broken, and report those, instead of stopping. */
  skipBroken?: boolean
}

export interface ImportProgress {
  /** From 0 to 1. */
  fraction: number
  features: number
  done: boolean
}
