import { createHmac, scryptSync, timingSafeEqual } from 'node:crypto'
import { DiscoError } from '../../runtime/errors.js'
import type { Hello, Welcome } from '../../wire/codec/generated/messages.js'
import { OVERLAY_PROTOCOL_VERSION } from '../../wire/rpc/protocol.js'

/**
 * Decides which peers may use a link. Each side proves that it holds the secret with a MAC over both peer ids and its
 * role. The transport has authenticated those ids, so a proof is of no use on any other connection, or in the other
 * direction.
 */
export class Handshake {
  /** Empty until this peer knows its catalog. */
  dataset = ''
  /** Whether this peer is ready for others to dial it. */
  isServing = false
  private readonly key?: Buffer

  constructor(
    private readonly selfId: string,
    secret: string | undefined
  ) {
    // Whoever is dialled sees a proof and can guess at the secret offline. scrypt makes each guess expensive.
    if (secret !== undefined && secret !== '') this.key = scryptSync(secret, 'disco overlay', 32)
  }

  hello(remoteId: string): Hello {
    return {
      version: OVERLAY_PROTOCOL_VERSION,
      proof: this.proof('dial', this.selfId, remoteId),
      dataset: this.dataset
    }
  }

  /** Throws the reason for a refusal, worded for the peer that dialled. */
  welcome({ version, proof, dataset }: Hello, remoteId: string): Welcome {
    if (version !== OVERLAY_PROTOCOL_VERSION) {
      throw refusal(
        `it speaks protocol version ${OVERLAY_PROTOCOL_VERSION} and this peer ${version}. ` +
          'Run the same release of DiSCO on both.'
      )
    }
    this.checkProof(proof, this.proof('dial', remoteId, this.selfId))
    if (!this.isServing) throw new DiscoError('unavailable', 'it is still starting.')
    if (dataset !== '' && dataset !== this.dataset) {
      throw refusal(
        'it serves another data set. Origins of one overlay need the same source and collection settings; ' +
          'an edge needs no --source, but a restart once its origin serves new data.'
      )
    }
    return { proof: this.proof('accept', remoteId, this.selfId) }
  }

  checkWelcome({ proof }: Welcome, remoteId: string): void {
    if (!isEqual(proof, this.proof('accept', this.selfId, remoteId)))
      throw refusal('it did not prove that it holds DISCO_SECRET.')
  }

  private checkProof(given: Uint8Array, expected: Uint8Array): void {
    if (isEqual(given, expected)) return
    if (given.length === 0) throw refusal('it requires a secret. Set DISCO_SECRET to the one it was started with.')
    if (expected.length === 0)
      throw refusal('it was started without a secret, and this peer with one. Give both the same DISCO_SECRET.')
    throw refusal('the secret is wrong. Give both peers the same DISCO_SECRET.')
  }

  private proof(role: 'dial' | 'accept', dialerId: string, listenerId: string): Uint8Array {
    return this.key === undefined
      ? new Uint8Array(0)
      : createHmac('sha256', this.key).update(`${role} ${dialerId} ${listenerId}`).digest()
  }
}

function refusal(reason: string): DiscoError {
  return new DiscoError('refused', reason)
}

function isEqual(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b)
}
