import { parseJson, stringifyJson } from '../../model/feature/json.js'
import { hashOf } from '../../model/feature/version.js'
import type { Clock } from '../../runtime/clock.js'
import { withinTime } from '../../runtime/deadline.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { Storage } from '../api.js'

/** A stored value is this, sixteen hex digits of the hash of its JSON, and that JSON. */
const FORMAT = 'DSJ1'
const JSON_AT = FORMAT.length + 16
/** Some browsers' storage neither works nor fails. */
const STORAGE_TIMEOUT_MS = 10_000
const encoder = new TextEncoder()

/** The app's storage, made harmless: what goes wrong with it is noted, and the client carries on in memory. */
export class VersionedStorage {
  error?: DiscoError
  /** Whether the last attempt to store worked. */
  isWorking: boolean

  constructor(
    private storage: Storage | undefined,
    private readonly clock: Clock,
    private readonly changed: () => void
  ) {
    this.isWorking = storage !== undefined
  }

  get exists(): boolean {
    return this.storage !== undefined
  }

  /** In order. A storage that cannot list its keys is not used at all. */
  async keys(): Promise<string[]> {
    const keys = await this.attempt('opened', storage => storage.keys())
    if (keys === undefined) this.storage = undefined
    this.note(keys !== undefined)
    return [...(keys ?? [])].sort()
  }

  /** What `decode` rejects is deleted, unless a newer version stored it. */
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

  /** Whether it is stored. */
  async write(key: string, bytes: Uint8Array): Promise<boolean> {
    const isStored =
      (await this.attempt('written to', storage => Promise.resolve(storage.set(key, bytes)).then(() => true))) ?? false
    this.note(isStored)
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

  private note(isWorking: boolean): void {
    if (isWorking === this.isWorking) return
    this.isWorking = isWorking
    this.changed()
  }

  private fail(kind: 'invalid' | 'unavailable', message: string, cause: unknown): void {
    const isNews = message !== this.error?.message
    this.error = new DiscoError(kind, message, { cause })
    if (isNews) this.changed()
  }
}
