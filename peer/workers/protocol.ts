// What a supervisor and its workers ask of each other.
import type { Socket } from 'node:net'
import type { Position } from '../../model/change/change.js'
import type { PeerStatus } from '../http/ops/status.js'
import type { PeerIdentity } from '../listen.js'
import type { LogSettings, PeerOptions } from '../options.js'

/** The options that can be sent to another process. */
export type PlainOptions = Omit<PeerOptions, 'log' | 'onProgress' | 'signal'>

export interface WorkerSetup {
  /** From 1. */
  number: number
  options: PlainOptions
  logSettings: LogSettings
  /** Of the supervisor's port. */
  url: string
  identity: Omit<PeerIdentity, 'rememberPort'>
  /** Where its cache is saved. */
  cacheDir?: string
  /** For each address that a sibling announces, the one at which this machine reaches it. */
  localAddresses: Record<string, string>
}

/** A committed write. It has no position if its collection has no change log, or the log could not be read. */
export interface WriteNotice {
  collection: string
  position: Position | undefined
}

export interface Membership {
  addresses: readonly string[]
  collections: readonly string[]
}

export interface WorkerCalls {
  /** Resolves once the worker serves. */
  start: (setup: WorkerSetup) => Promise<PeerStatus>
  /** The socket is lost on the way if the worker has no file descriptor left. */
  accept: (socket: Socket | undefined) => void
  status: () => PeerStatus | undefined
  noteWrites: (writes: WriteNotice[]) => void
  /** Fails readiness from now on. */
  drain: () => void
  /** Ends its connections and saves its cache, but still answers other peers. Gives up a start that is under way. */
  finish: () => Promise<void>
  stop: (how: { handsOver: boolean }) => Promise<void>
}

export interface SupervisorCalls {
  /** The worker can take connections, if only to say that it is starting. */
  listening: () => void
  /** The free port on which it listens for peers. */
  pickedPort: (port: number) => void
  /** The worker is in the overlay. Resolves when it is to serve, with the writes that it must show from then on. */
  joined: (membership: Membership) => Promise<WriteNotice[]>
  /** Resolves once every other worker will show these writes. */
  written: (writes: WriteNotice[]) => Promise<void>
  /** The status of all workers together. */
  status: () => Promise<PeerStatus>
  /** The worker got a SIGTERM. */
  terminated: () => void
}
