import ava from 'ava'
import { openPostgis } from '../../../dist/backend/postgis/open.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { testNeeding } from '../../support/needs.js'
import { hasPostgis, startPostgis } from '../../support/postgis.js'

/** Sets up one server for a test file. `open` and `serve` give a source that is closed when the test ends. */
export function postgisSuite() {
  const server = {}
  if (hasPostgis)
    ava.before(async () => {
      Object.assign(server, await startPostgis())
    })
  ava.after.always(() => server.stop?.())
  const open = async (t, options, url = server.url) => {
    const source = await openPostgis(url, { log: silentLog, dataDir: '', ...options })
    t.teardown(source.close)
    return source
  }
  const serve = (t, name, settings = {}, options = {}) => open(t, { collections: { [name]: settings }, ...options })
  return { test: testNeeding({ PostGIS: hasPostgis }), server, open, serve }
}
