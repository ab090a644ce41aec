/** What outlives a reload, for this tab alone. */
import { ROOT_URL } from './peer-api.js'

type Name = 'token' | 'colors'

export function recall(name: Name): string {
  try {
    return sessionStorage.getItem(`disco ${name} ${ROOT_URL}`) ?? ''
  } catch {
    return ''
  }
}

export function remember(name: Name, text: string): void {
  try {
    sessionStorage.setItem(`disco ${name} ${ROOT_URL}`, text)
  } catch {
    // A browser that forbids storage starts afresh after a reload.
  }
}
