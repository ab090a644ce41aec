import test from 'ava'
import { Access, bearerToken } from '../../../dist/peer/access/access.js'

test('a token gives a principal, under each choice of tokens', t => {
  const both = { readToken: 'r', writeToken: 'w' }
  for (const [settings, token, credential, mayRead, mayWrite] of [
    [{}, undefined, 'none', true, false],
    [{}, 'w', 'wrong', true, false],
    [{ readToken: 'r' }, undefined, 'none', false, false],
    [{ readToken: 'r' }, 'r', 'read-token', true, false],
    [{ readToken: 'r' }, 'w', 'wrong', false, false],
    [{ writeToken: 'w' }, undefined, 'none', true, false],
    [{ writeToken: 'w' }, 'r', 'wrong', true, false],
    [{ writeToken: 'w' }, 'w', 'write-token', true, true],
    [both, 'r', 'read-token', true, false],
    [both, 'w', 'write-token', true, true],
    [both, 'ww', 'wrong', false, false],
    [both, '', 'wrong', false, false],
    [{ readToken: 'same', writeToken: 'same' }, 'same', 'write-token', true, true]
  ]) {
    const principal = new Access(settings).authenticate(token)
    t.deepEqual(principal, { credential, mayRead, mayWrite }, JSON.stringify([settings, token]))
  }
})

test('only the Bearer scheme carries a token', t => {
  t.is(bearerToken({ authorization: 'Bearer abc' }), 'abc')
  t.is(bearerToken({ authorization: 'bearer   abc' }), 'abc')
  for (const authorization of [undefined, '', 'Bearer', 'Bearerabc', 'Basic abc', 'abc'])
    t.is(bearerToken({ authorization }), undefined)
})
