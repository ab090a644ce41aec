import { randomBytes } from 'node:crypto'
import { pureJsCrypto } from '@chainsafe/libp2p-noise'
import test from 'ava'
import { noiseCrypto } from '../../../dist/overlay/transport/noise-crypto.js'

const hex = bytes => Buffer.from(bytes).toString('hex')

test("a key agreement gives what the library's own code gives on the other side", t => {
  const [ours, theirs] = [noiseCrypto.generateX25519KeyPair(), pureJsCrypto.generateX25519KeyPair()]
  const expected = hex(pureJsCrypto.generateX25519SharedKey(theirs.privateKey, ours.publicKey))
  t.is(hex(noiseCrypto.generateX25519SharedKey(ours.privateKey, theirs.publicKey)), expected)
  t.is(hex(noiseCrypto.generateX25519SharedKey(theirs.privateKey, ours.publicKey)), expected)
  t.throws(() => noiseCrypto.generateX25519SharedKey(ours.privateKey, new Uint8Array(32)))
})

test('messages are sealed as the library seals them, and a changed or cut one is refused', t => {
  const secrets = [randomBytes(12), randomBytes(32), randomBytes(32)]
  for (const length of [0, 1, 64, 65_519]) {
    const plaintext = randomBytes(length)
    const sealed = noiseCrypto.chaCha20Poly1305Encrypt(plaintext, ...secrets)
    t.is(hex(sealed), hex(pureJsCrypto.chaCha20Poly1305Encrypt(plaintext, ...secrets)))
    t.is(hex(noiseCrypto.chaCha20Poly1305Decrypt(sealed, ...secrets)), hex(plaintext))
    t.throws(() => noiseCrypto.chaCha20Poly1305Decrypt(sealed.subarray(0, 12), ...secrets))
    sealed[0] ^= 1
    t.throws(() => noiseCrypto.chaCha20Poly1305Decrypt(sealed, ...secrets))
  }
})
