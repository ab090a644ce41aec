import { existsSync, readFileSync, readdirSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import test from 'ava'

const root = fileURLToPath(new URL('../..', import.meta.url))
const pages = readdirSync(join(root, 'docs'), { recursive: true })
  .filter(name => name.endsWith('.md'))
  .map(name => join(root, 'docs', name))
  .concat(join(root, 'README.md'))

const textOf = page => readFileSync(page, 'utf8')
const proseOf = page => textOf(page).replace(/^```[^]*?^```/gm, '')

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(page) {
  return [...proseOf(page).matchAll(/^#+ (.+)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-')
  )
}

function linksOf(page) {
  return [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([link, path, anchor]) => ({
    link,
    target: path === '' ? page : join(dirname(page), path),
    anchor
  }))
}

/** Words in backticks that look like a source file, or a folder with its closing slash. All count from the root. */
function sourcePathsOf(page) {
  return [...proseOf(page).matchAll(/`([^`]+)`/g)]
    .flatMap(([, code]) => code.split(/\s/))
    .filter(word => /^[a-z.][\w./-]*(\.(ts|js|fbs|conf|yml)|\/)$/.test(word))
}

test('every relative link leads to a file, and to a heading if it names one', t => {
  const broken = pages.flatMap(page =>
    linksOf(page)
      .filter(({ target, anchor }) => !existsSync(target) || (anchor && !anchorsOf(target).includes(anchor)))
      .map(({ link }) => `${relative(root, page)}: ${link}`)
  )
  t.deepEqual(broken, [])
})

test('every page is linked from the README', t => {
  const readme = join(root, 'README.md')
  const linked = [readme, ...linksOf(readme).map(({ target }) => target)]
  t.deepEqual(
    pages.filter(page => !linked.includes(page)),
    []
  )
})

test('every source path in backticks exists', t => {
  t.true(pages.flatMap(sourcePathsOf).includes('wire/messages.fbs'))
  const missing = pages.flatMap(page =>
    sourcePathsOf(page)
      .filter(path => !existsSync(join(root, path)))
      .map(path => `${relative(root, page)}: ${path}`)
  )
  t.deepEqual(missing, [])
})
