import type { Storage } from '../api.js'

/** The parts of IndexedDB that are used here, declared by hand because the project compiles without DOM types. */
interface Request<Result> {
  result: Result
  error: Error
  onsuccess: () => void
  onerror: () => void
  onupgradeneeded: () => void
}

interface Table {
  getAllKeys: () => Request<string[]>
  get: (key: string) => Request<Uint8Array | undefined>
  put: (bytes: Uint8Array, key: string) => Request<void>
  delete: (key: string) => Request<void>
}

interface Database {
  createObjectStore: (name: string) => void
  transaction: (
    name: string,
    mode: string,
    options: { durability: string }
  ) => { objectStore: (name: string) => Table; error: Error | null; oncomplete: () => void; onabort: () => void }
  close: () => void
  onversionchange: () => void
}

declare const indexedDB: { open: (name: string, version: number) => Request<Database> }

const TABLE = 'entries'

/** The default storage in a browser, in a database of the given name. Use it to keep one for each user, say. */
export function indexedDbStorage(name: string): Storage {
  let opening: Promise<Database> | undefined
  const open = (): Promise<Database> =>
    new Promise((resolve, reject) => {
      const request = indexedDB.open(name, 1)
      request.onupgradeneeded = () => request.result.createObjectStore(TABLE)
      request.onerror = () => reject(request.error)
      request.onsuccess = () => {
        // An open connection would block the app from deleting the database.
        request.result.onversionchange = () => request.result.close()
        resolve(request.result)
      }
    })
  async function run<Result>(
    mode: string,
    action: (table: Table) => Request<Result>,
    durability = 'relaxed'
  ): Promise<Result> {
    const transaction = (await (opening ??= open())).transaction(TABLE, mode, { durability })
    const request = action(transaction.objectStore(TABLE))
    return new Promise((resolve, reject) => {
      transaction.oncomplete = () => resolve(request.result)
      transaction.onabort = () => reject(transaction.error ?? request.error)
    })
  }
  return {
    keys: () => run('readonly', table => table.getAllKeys()),
    get: key => run('readonly', table => table.get(key)),
    // A lost cell can be fetched again, but a lost write cannot.
    set: (key, bytes) =>
      run('readwrite', table => table.put(bytes, key), key.startsWith('write') ? 'strict' : 'relaxed'),
    delete: key => run('readwrite', table => table.delete(key))
  }
}
