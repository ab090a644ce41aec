import { builtinModules } from 'node:module'
import js from '@eslint/js'
import globals from 'globals'
import tseslint from 'typescript-eslint'

/** The folders each folder may import. docs/architecture.md shows the same table. */
const mayImport = {
  model: [],
  wire: ['model'],
  backend: ['model'],
  nodecache: ['model'],
  overlay: ['model', 'wire'],
  push: ['model', 'wire'],
  peer: ['model', 'wire', 'backend', 'nodecache', 'overlay', 'push'],
  client: ['model', 'wire', 'nodecache', 'push'],
  'peer/console/page': ['model', 'client'],
  sim: ['model', 'wire', 'backend', 'nodecache', 'overlay', 'push', 'peer', 'client']
}

/** Folders that must also run in a browser. */
const portable = ['model', 'wire', 'nodecache', 'push', 'client', 'peer/console/page']

/** Folders the simulator runs: a seed replays a run only if they take time and chance from their caller. */
const replayable = ['model', 'wire', 'nodecache', 'overlay', 'push']

function importRule (folder) {
  const banned = Object.keys(mayImport).filter(other => other !== folder && !other.includes('/') && !mayImport[folder].includes(other))
  const patterns = []
  const syntax = []
  if (banned.length > 0) {
    const regex = `^(\\.\\.\\x2f)+(${banned.join('|')})\\x2f`
    const message = `${folder}/ may import only: ${mayImport[folder].join(', ') || 'nothing'}.`
    patterns.push({ regex, message })
    syntax.push({ selector: `ImportExpression[source.value=/${regex}/]`, message })
  }
  if (portable.includes(folder)) {
    patterns.push({ regex: `^(node:.*|${builtinModules.join('|')})$`, message: `${folder}/ uses no Node built-in.` })
  }
  return {
    files: [`${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...syntax],
      'no-restricted-globals': ['error',
        ...portable.includes(folder) ? ['Buffer', 'process'] : [],
        ...replayable.includes(folder) ? ['setTimeout', 'setInterval', 'setImmediate', 'performance'] : []
      ],
      'no-restricted-properties': ['error',
        ...replayable.includes(folder) ? [{ object: 'Math', property: 'random' }, { object: 'Date', property: 'now' }] : []
      ]
    }
  }
}

export default tseslint.config(
  { ignores: ['dist/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: ['error', 'smart'], 'prefer-const': 'error' } },
  {
    files: ['**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] }
  },
  ...Object.keys(mayImport).map(importRule),
  // The command line loads the simulator for `disco sim` and `disco demo` alone, and only when they run.
  { files: ['peer/cli/simulation-commands.ts'], rules: { 'no-restricted-syntax': 'off' } }
)
