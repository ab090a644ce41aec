// Bundles the page into dist/peer/console/assets/. It runs after tsc.
import { copyFileSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

const pathOf = relative => fileURLToPath(new URL(relative, import.meta.url))
const page = pathOf('page')
const outdir = pathOf('../../dist/peer/console/assets')

mkdirSync(outdir, { recursive: true })

const { metafile } = await build({
  entryPoints: [
    { in: join(page, 'main.ts'), out: 'app' },
    { in: join(page, 'style.css'), out: 'app' }
  ],
  outdir,
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  metafile: true,
  loader: { '.png': 'dataurl' }
})
for (const name of ['index.html', 'icon.svg']) copyFileSync(join(page, name), join(outdir, name))

for (const [output, { inputs }] of Object.entries(metafile.outputs)) {
  const packages = new Set(
    Object.keys(inputs).flatMap(input => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(input)?.[0] ?? [])
  )
  const notices = [...packages].map(folder => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
    const file = readdirSync(folder).find(each => /^licen[cs]e/i.test(each))
    const text = file === undefined ? license : readFileSync(join(folder, file), 'utf8')
    return `/*! ${name} ${version}\n\n${text.replaceAll('*/', '* /')}\n*/\n`
  })
  writeFileSync(output, notices.join(''), { flag: 'a' })
}
