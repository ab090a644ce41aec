import test from 'ava'
import { ESLint } from 'eslint'
import tseslint from 'typescript-eslint'

const eslint = new ESLint({ overrideConfig: tseslint.configs.disableTypeChecked })

async function faults(filePath, code) {
  const [{ messages }] = await eslint.lintText(code, { filePath })
  return messages.map(({ message }) => message).join()
}

test('the linter holds each folder to what it may import', async t => {
  t.is(await faults('overlay/x.ts', "import '../wire/channel.js'"), '')
  t.regex(
    await faults('overlay/x.ts', "import '../nodecache/cell.js'"),
    /overlay\/ may import only: runtime, model, wire/
  )
  t.regex(await faults('model/cql2/x.ts', "await import('../../wire/channel.js')"), /model\/ may import only: runtime/)
  t.regex(await faults('peer/x.ts', "import '../sim/index.js'"), /peer\/ may import only/)
  t.regex(await faults('peer/console/x.ts', "import '../../client/index.js'"), /peer\/ may import only/)
  t.is(await faults('peer/console/page/x.ts', "import '../../../client/index.js'"), '')
  t.regex(
    await faults('peer/console/page/x.ts', "import '../../../overlay/zone.js'"),
    /page\/ may import only: runtime, model, client/
  )
  t.regex(await faults('peer/node/x.ts', "import '../console/routes.js'"), /core node knows nothing/)
  t.regex(await faults('push/x.ts', "import 'node:fs'"), /no Node built-in/)
})
