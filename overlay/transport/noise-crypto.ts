import {
  type JsonWebKey,
  type KeyObject,
  createCipheriv,
  createDecipheriv,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync
} from 'node:crypto'
import { type ICryptoInterface, pureJsCrypto } from '@chainsafe/libp2p-noise'

const CIPHER = 'chacha20-poly1305'
const TAG_BYTES = 16
const AS_JWK = { publicKeyEncoding: { format: 'jwk' }, privateKeyEncoding: { format: 'jwk' } }

/** The keys made here, by the bytes that Noise holds for them. */
const privateKeys = new WeakMap<object, KeyObject>()

/**
 * Node's own ciphers for Noise. The library's default has OpenSSL parse both keys from DER at each of a handshake's six
 * key agreements, which takes far longer than the agreements do. As JWK, a key needs no parsing. bench/noise.js
 * compares the two.
 */
export const noiseCrypto: ICryptoInterface = {
  ...pureJsCrypto,

  generateX25519KeyPair() {
    // Node's types leave out this encoding.
    const generate = generateKeyPairSync as unknown as (
      type: 'x25519',
      options: typeof AS_JWK
    ) => { privateKey: JsonWebKey }
    const key = generate('x25519', AS_JWK).privateKey
    const privateKey = Buffer.from(key.d!, 'base64url')
    privateKeys.set(privateKey, createPrivateKey({ format: 'jwk', key }))
    return { privateKey, publicKey: Buffer.from(key.x!, 'base64url') }
  },

  generateX25519SharedKey(ours, theirs) {
    const privateKey = privateKeys.get(ours)
    if (privateKey === undefined) return pureJsCrypto.generateX25519SharedKey(ours, theirs)
    const x = Buffer.from(theirs.subarray()).toString('base64url')
    return diffieHellman({
      privateKey,
      publicKey: createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'X25519', x } })
    })
  },

  chaCha20Poly1305Encrypt(plaintext, nonce, ad, key) {
    const cipher = createCipheriv(CIPHER, key, nonce, { authTagLength: TAG_BYTES })
    cipher.setAAD(ad, { plaintextLength: plaintext.byteLength })
    return Buffer.concat([cipher.update(plaintext.subarray()), cipher.final(), cipher.getAuthTag()])
  },

  chaCha20Poly1305Decrypt(ciphertext, nonce, ad, key) {
    const sealed = ciphertext.subarray()
    const decipher = createDecipheriv(CIPHER, key, nonce, { authTagLength: TAG_BYTES })
    decipher.setAuthTag(sealed.subarray(-TAG_BYTES))
    decipher.setAAD(ad, { plaintextLength: sealed.length - TAG_BYTES })
    const plaintext = decipher.update(sealed.subarray(0, -TAG_BYTES))
    // Throws unless the tag is right.
    decipher.final()
    return plaintext
  }
}
