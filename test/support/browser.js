import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

const executablePath = process.env.PATH.split(delimiter)
  .flatMap(folder => ['chromium', 'chromium-browser', 'google-chrome'].map(name => join(folder, name)))
  .find(existsSync)

export const hasChromium = executablePath !== undefined

/** A headless Chromium that makes no requests of its own. */
export async function launchChromium(args = []) {
  const { chromium } = await import('playwright-core')
  const quiet = [
    '--disable-quic',
    '--no-first-run',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync'
  ]
  return chromium.launch({ executablePath, args: [...quiet, ...args] })
}

/** The whole SDK as an app's bundler makes it, from the package's name. `inputs` are the files that went in. */
export async function bundleSdk() {
  const {
    outputFiles: [{ text }],
    metafile
  } = await build({
    stdin: {
      contents: "export * from 'disco-cache/client'",
      resolveDir: fileURLToPath(new URL('../..', import.meta.url))
    },
    bundle: true,
    minify: true,
    format: 'esm',
    platform: 'browser',
    write: false,
    metafile: true,
    logLevel: 'silent'
  })
  return { text, inputs: Object.keys(Object.values(metafile.outputs)[0].inputs) }
}
