import { readFileSync } from 'node:fs'
import type { Command, Option } from 'commander'
import { DiscoError, messageOf } from '../../runtime/errors.js'

/** Lets DISCO_DATA_DIR stand for --data-dir, and so on for every flag. An empty variable counts as unset. */
export function giveVariables(command: Command): Command {
  // This only shows the variable in the help: Commander reads none that is named after its option was added.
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
 * From the variable, or from the file that NAME_FILE names. Never from a flag, which every user of the machine can see.
 */
export function readSecret(name: 'DISCO_SECRET' | 'DISCO_READ_TOKEN' | 'DISCO_WRITE_TOKEN'): string | undefined {
  const value = process.env[name]
  const path = process.env[`${name}_FILE`]
  if (!path) {
    // With no secret a peer stays on loopback, but with no token it would serve everyone: a token that got lost must
    // not pass.
    if (value === '' && name === 'DISCO_READ_TOKEN')
      throw new DiscoError('invalid', `${name} is empty. Give it a value, or unset it.`)
    return value || undefined
  }
  if (value) throw new DiscoError('invalid', `Both ${name} and ${name}_FILE are set. Keep one.`)
  const secret = readText(path, `${name}_FILE`).trim()
  if (secret === '') throw new DiscoError('invalid', `${path}, which ${name}_FILE names, is empty.`)
  return secret
}

/** A small file as editors and shells save it: UTF-8, or UTF-16 with a byte order mark. */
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
