import { builtinModules } from 'node:module'
import js from '@eslint/js'
import stylistic from '@stylistic/eslint-plugin'
import globals from 'globals'
import tseslint from 'typescript-eslint'

/** The folders each folder may import. docs/architecture.md shows the same table. */
const mayImport = {
  runtime: [],
  model: ['runtime'],
  wire: ['runtime', 'model'],
  backend: ['runtime', 'model'],
  nodecache: ['runtime', 'model'],
  overlay: ['runtime', 'model', 'wire'],
  push: ['runtime', 'model', 'wire'],
  origin: ['runtime', 'model', 'wire', 'overlay', 'push'],
  peer: ['runtime', 'model', 'wire', 'backend', 'nodecache', 'overlay', 'push', 'origin'],
  'peer/node': ['runtime', 'model', 'wire', 'nodecache', 'overlay', 'push', 'origin'],
  client: ['runtime', 'model', 'wire', 'nodecache', 'push', 'origin'],
  'peer/console/page': ['runtime', 'model', 'client'],
  sim: ['runtime', 'model', 'wire', 'backend', 'nodecache', 'overlay', 'push', 'origin', 'peer', 'client']
}

/** Folders that must also run in a browser. */
const portable = ['runtime', 'model', 'wire', 'nodecache', 'push', 'origin', 'client', 'peer/console/page']

/** Folders the simulator runs: a seed replays a run only if they take time and chance from their caller. */
const replayable = ['runtime', 'model', 'wire', 'nodecache', 'overlay', 'push', 'origin']

function importRule(folder) {
  const banned = Object.keys(mayImport).filter(
    other => other !== folder && !other.includes('/') && !mayImport[folder].includes(other)
  )
  const patterns = []
  const syntax = []
  if (banned.length > 0) {
    const regex = `^(\\.\\.\\x2f)+(${banned.join('|')})\\x2f`
    const message = `${folder}/ may import only: ${mayImport[folder].join(', ') || 'nothing'}.`
    patterns.push({ regex, message })
    syntax.push({ selector: `ImportExpression[source.value=/${regex}/]`, message })
  }
  if (folder === 'peer/node') {
    const message = 'The core node knows nothing of the ways in which it is reached.'
    patterns.push({ regex: '^\\.\\./(access|cli|console|gateway|http)/', message })
  }
  if (portable.includes(folder)) {
    patterns.push({ regex: `^(node:.*|${builtinModules.join('|')})$`, message: `${folder}/ uses no Node built-in.` })
  }
  return {
    files: [`${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...syntax],
      'no-restricted-globals': [
        'error',
        ...(portable.includes(folder) ? ['Buffer', 'process'] : []),
        ...(replayable.includes(folder) ? ['setTimeout', 'setInterval', 'setImmediate', 'performance'] : [])
      ],
      'no-restricted-properties': [
        'error',
        ...(replayable.includes(folder)
          ? [
              { object: 'Math', property: 'random' },
              { object: 'Date', property: 'now' }
            ]
          : [])
      ]
    }
  }
}

export default tseslint.config(
  { ignores: ['dist/'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: ['error', 'smart'], 'prefer-const': 'error' } },
  // Prettier wraps the code. This also holds comments and strings to the same width.
  { plugins: { stylistic }, ignores: ['wire/codec/generated/*'], rules: { 'stylistic/max-len': ['error', 120] } },
  {
    files: ['**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] }
  },
  ...Object.keys(mayImport).map(importRule),
  // The one place where the portable folders reach the platform's clock.
  { files: ['runtime/system-clock.ts'], rules: { 'no-restricted-globals': 'off', 'no-restricted-properties': 'off' } },
  // The command line loads the simulator for `disco sim` and `disco demo` alone, and only when they run.
  { files: ['peer/cli/simulation-commands.ts'], rules: { 'no-restricted-syntax': 'off' } }
)
