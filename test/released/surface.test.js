import { readFileSync } from 'node:fs'
import test from 'ava'
import { surfaceText } from './surface.js'

function namesOf(text) {
  return text
    .trim()
    .split(/\r?\n/)
    .flatMap(line => {
      const [subject, members] = line.split(/:(?: |$)/)
      return [
        subject,
        ...members
          .split(' ')
          .filter(Boolean)
          .map(member => `${subject}: ${member}`)
      ]
    })
}

test('every released export, flag, route, parameter, metric and message field is still there', async t => {
  const released = namesOf(readFileSync(new URL('surface.txt', import.meta.url), 'utf8'))
  const present = new Set(namesOf(await surfaceText()))
  t.true(released.includes('disco peer: --cache'))
  t.deepEqual(
    released.filter(name => !present.has(name)),
    []
  )
})
