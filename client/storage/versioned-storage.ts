import { parseJson, stringifyJson } from '../../model/feature/json.js'
import { hashOf } from '../../model/feature/version.js'
import type { Clock } from '../../runtime/clock.js'
import { withinTime } from '../../runtime/deadline.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { Storage } from '../api.js'

/** A stored JSON value is this tag, then the JSON's hash in sixteen hex digits, then the JSON. */
const FORMAT = 'DSJ1'
const JSON_AT = FORMAT.length + 16
/** In some browsers a storage call can hang without ever failing. */
const STORAGE_TIMEOUT_MS = 10_000
const encoder = new TextEncoder()

/**
 * Wraps the app's storage with a format version, checksums and timeouts. It never throws: a failure is recorded in
 * `error`, and the client carries on in memory.
 */
export class VersionedStorage {
  error?: DiscoError
  /** Whether the last attempt to store worked. */
  isWorking: boolean

  constructor(
    private storage: Storage | undefined,
    private readonly clock: Clock,
    private readonly onChange: () => void
  ) {
    this.isWorking = storage !== undefined
  }

  get exists(): boolean {
    return this.storage !== undefined
  }

  /** The keys, sorted. A storage that cannot list them is not used again. */
  async keys(): Promise<string[]> {
    const keys = await this.attempt('opened', storage => storage.keys())
    if (keys === undefined) this.storage = undefined
    this.setWorking(keys !== undefined)
    return [...(keys ?? [])].sort()
  }

  /**
   * A value that `decode` rejects is deleted as damaged. One that a newer SDK stored is kept, unless it is a cell,
   * which can be fetched again.
   */
  async read<Value>(key: string, decode: (bytes: Uint8Array) => Value): Promise<Value | undefined> {
    const bytes = (await this.attempt('read', storage => storage.get(key))) ?? undefined
    try {
      return bytes && decode(new Uint8Array(bytes))
    } catch (error) {
      const isDamaged = !(error instanceof DiscoError && error.kind === 'refused')
      if (isDamaged || key.startsWith('write'))
        this.fail('invalid', `The stored "${key}" cannot be read: ${messageOf(error)}.`, error)
      if (isDamaged || key.startsWith('cell')) await this.delete(key)
    }
  }

  readJson<Value>(key: string): Promise<Value | undefined> {
    return this.read(key, bytes => {
      const text = new TextDecoder().decode(bytes)
      if (text.slice(0, JSON_AT) === FORMAT + hashOf(bytes.subarray(JSON_AT)))
        return parseJson(text.slice(JSON_AT)) as Value
      throw /^DSJ[2-9]/.test(text) ? new DiscoError('refused', 'a newer version stored it') : new Error('it is damaged')
    })
  }

  /** Resolves to whether the value was stored. */
  async write(key: string, bytes: Uint8Array): Promise<boolean> {
    const isStored =
      (await this.attempt('written to', storage => Promise.resolve(storage.set(key, bytes)).then(() => true))) ?? false
    this.setWorking(isStored)
    return isStored
  }

  writeJson(key: string, value: unknown): Promise<boolean> {
    const json = stringifyJson(value)
    return this.write(key, encoder.encode(FORMAT + hashOf(encoder.encode(json)) + json))
  }

  async delete(key: string): Promise<void> {
    await this.attempt('written to', storage => storage.delete(key))
  }

  private async attempt<Result>(
    verb: string,
    action: (storage: Storage) => Result | Promise<Result>
  ): Promise<Result | undefined> {
    try {
      return (
        this.storage &&
        (await withinTime(
          Promise.resolve(action(this.storage)),
          this.clock,
          STORAGE_TIMEOUT_MS,
          () => new Error('it does not answer')
        ))
      )
    } catch (error) {
      this.fail('unavailable', `The storage cannot be ${verb}: ${messageOf(error) || String(error)}`, error)
    }
  }

  private setWorking(isWorking: boolean): void {
    if (isWorking === this.isWorking) return
    this.isWorking = isWorking
    this.onChange()
  }

  private fail(kind: 'invalid' | 'unavailable', message: string, cause: unknown): void {
    const isNewError = message !== this.error?.message
    this.error = new DiscoError(kind, message, { cause })
    if (isNewError) this.onChange()
  }
}
