/** Settings that survive a reload of this tab, and that no other tab sees. */
import { ROOT_URL } from './peer-api.js'

type Name = 'token' | 'colors'

export function readSession(name: Name): string {
  try {
    return sessionStorage.getItem(`disco ${name} ${ROOT_URL}`) ?? ''
  } catch {
    return ''
  }
}

export function writeSession(name: Name, text: string): void {
  try {
    sessionStorage.setItem(`disco ${name} ${ROOT_URL}`, text)
  } catch {
    // A browser that forbids storage starts afresh after a reload.
  }
}
