import { readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import test from 'ava'
import ts from 'typescript'

const ROOT = fileURLToPath(new URL('..', import.meta.url))

/** The first cycle that a depth-first search meets, as a list of its nodes. */
function firstCycle(edgesOf, nodes, path = [], done = new Set()) {
  for (const node of nodes) {
    if (path.includes(node)) return [...path.slice(path.indexOf(node)), node]
    if (done.has(node)) continue
    const cycle = firstCycle(edgesOf, edgesOf(node), [...path, node], done)
    if (cycle !== undefined) return cycle
    done.add(node)
  }
}

function importsOf(file) {
  return ts
    .preProcessFile(readFileSync(file, 'utf8'))
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => join(dirname(file), fileName.replace(/\.js$/, '.ts')))
}

test('no source file imports itself by way of others, even for a type', t => {
  const { fileNames } = ts.parseJsonConfigFileContent(
    ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile).config,
    ts.sys,
    ROOT
  )
  t.true(fileNames.length > 100)
  t.is(firstCycle(importsOf, fileNames), undefined)
  t.deepEqual(
    firstCycle(node => [(node + 1) % 3], [0]),
    [0, 1, 2, 0]
  )
})
