import { readFileSync } from 'node:fs'
import type { Command, Option } from 'commander'
import { DiscoError, messageOf } from '../../runtime/errors.js'

/** Lets DISCO_DATA_DIR stand for --data-dir, and so on for every flag. An empty variable counts as unset. */
export function bindVariables(command: Command): Command {
  // This only shows the variable in the help. Commander does not read a variable that is named after the option was
  // added, so the hook below does.
  for (const option of command.options) option.env(variableOf(option))
  return command.hook('preAction', () => {
    for (const option of command.options) {
      const text = process.env[variableOf(option)]
      if (!text || command.getOptionValueSource(option.attributeName()) === 'cli') continue
      command.setOptionValueWithSource(option.attributeName(), parseVariable(option, text), 'env')
    }
  })
}

function variableOf(option: Option): string {
  return `DISCO_${option.name().toUpperCase().replaceAll('-', '_')}`
}

function parseVariable(option: Option, text: string): unknown {
  if (!option.required && !option.optional) return /^(0|false|no|off)$/i.test(text) === option.negate
  try {
    return option.parseArg === undefined ? text : option.parseArg<unknown>(text, option.defaultValue)
  } catch (error) {
    throw new DiscoError('invalid', `${variableOf(option)} cannot be "${text}". ${messageOf(error)}`)
  }
}

/** For a flag that may be repeated. Commas separate values too, which is how its variable holds several. */
export function collect(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(/[\s,]+/).filter(value => value !== '')]
}

/**
 * Reads a secret from the variable, or from the file that NAME_FILE names. There is no flag for secrets, because every
 * user of the machine can see flags.
 */
export function readSecret(name: 'DISCO_SECRET' | 'DISCO_READ_TOKEN' | 'DISCO_WRITE_TOKEN'): string | undefined {
  const value = process.env[name]
  const path = process.env[`${name}_FILE`]
  if (!path) {
    // An empty read token is probably one that got lost, and without it the peer would serve everyone. An empty secret
    // is safe, as the peer then stays on loopback.
    if (value === '' && name === 'DISCO_READ_TOKEN')
      throw new DiscoError('invalid', `${name} is empty. Give it a value, or unset it.`)
    return value || undefined
  }
  if (value) throw new DiscoError('invalid', `Both ${name} and ${name}_FILE are set. Keep one.`)
  const secret = readText(path, `${name}_FILE`).trim()
  if (secret === '') throw new DiscoError('invalid', `${path}, which ${name}_FILE names, is empty.`)
  return secret
}

/** Reads a small file in UTF-8, or in UTF-16 with a byte order mark, as some editors and shells save it. */
export function readText(path: string, namedBy: string): string {
  try {
    const bytes = readFileSync(path)
    return new TextDecoder(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : 'utf-8').decode(bytes)
  } catch (error) {
    const causes: Record<string, string | undefined> = {
      ENOENT: 'there is no such file',
      EISDIR: 'it is a folder',
      EACCES: 'permission denied'
    }
    const cause = causes[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error)
    throw new DiscoError('invalid', `Cannot read ${path}, which ${namedBy} names: ${cause}.`)
  }
}
