import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { startPeer } from '../../dist/peer/index.js'
import { temporaryFolder } from '../support/processes.js'
import { PLACES, storedBytes, storedNames } from './stored.js'

for (const name of storedNames('identity')) {
  test.serial(`${name} keeps the peer id that others join it by`, async t => {
    const dataDir = temporaryFolder()
    writeFileSync(join(dataDir, 'identity.json'), storedBytes(name))
    const peer = await startPeer({ source: PLACES, dataDir, http: '127.0.0.1:0' })
    t.teardown(() => peer.close())
    t.is(peer.addresses[0].split('/').at(-1), '12D3KooWRawPbxPtP1eZaJpumGnyWX2DcUyd3RQnydr3eAto4Az7')
  })
}
