import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Command } from 'commander'
import { DiscoError, isOutOfReach, messageOf } from '../../runtime/errors.js'
import { ApiClient } from './api-client.js'
import { PARAMETER_FLAGS, TOKEN_NOTE, clientCommand, onlyCollection, print, searchOf } from './client-commands.js'

const RETRY_MS = 1000

const RULE_FLAGS = {
  ids: ['a,b', 'only the features with these ids'],
  events: ['a,b', 'only these of enter, update and leave'],
  tolerance: ['metres', 'no update until a feature has moved this far'],
  within: ['duration', 'the deadline of each push (default: 1s)'],
  cursor: ['cursor', 'resume after the event that had this cursor']
}

interface ServerEvent {
  event?: string
  id?: string
  data?: string
}

export function watchCommand(): Command {
  const command = clientCommand('watch')
    .description('print the features that match, then each that enters, changes or leaves')
    .argument('[collection]', 'may be left out if the peer serves only one')
  for (const [name, [value, description]] of Object.entries({ ...PARAMETER_FLAGS, ...RULE_FLAGS })) {
    if (name !== 'nearest') command.option(`--${name} <${value}>`, description.replace(' and --nearest', ''))
  }
  return command
    .addHelpText(
      'after',
      `
Each event is one line of JSON. After a break it resumes; with several peers in --url, separated by commas, at the next.
${TOKEN_NOTE}

Examples:
  disco watch buses --near -97.743,30.268 --radius 500 --events enter,leave
  disco watch buses --filter "route = '801'" --tolerance 50 --within 250ms
  disco watch parts --ids widgets --filter "stock < 500" --url 127.0.0.1:8080,127.0.0.1:8081`
    )
    .action(watch)
}

async function watch(
  collection: string | undefined,
  { url, cursor, ...parameters }: { url: string; cursor?: string }
): Promise<void> {
  const clients = url.split(',').map(each => new ApiClient(each))
  let hasBegun = false
  let isBroken = false
  for (let attempt = 0; ; attempt++) {
    const client = clients[attempt % clients.length]
    const isLastPeer = (attempt + 1) % clients.length === 0
    try {
      collection ??= await onlyCollection(client)
      const response = await client.listen(
        `/collections/${encodeURIComponent(collection)}/watch?${searchOf(parameters).toString()}`,
        cursor
      )
      hasBegun = true
      isBroken = false
      for await (const events of eventsOf(response)) {
        await print(events.map(lineOf).join(''))
        cursor = events.findLast(({ id }) => id !== undefined)?.id ?? cursor
        const failure = events.find(({ event }) => event === 'failed')
        if (failure !== undefined)
          throw new DiscoError('invalid', (JSON.parse(failure.data!) as { reason: string }).reason)
        if (clients.length > 1 && events.some(({ event }) => event === 'offline'))
          throw new Error('the peer is cut off from the source')
      }
      throw new Error('the peer ended it')
    } catch (error) {
      if ((error instanceof DiscoError && !isOutOfReach(error)) || (!hasBegun && isLastPeer)) throw error
      if (hasBegun && !isBroken)
        process.stderr.write(`disco: the watch broke off (${messageOf(error)}). Trying to resume.\n`)
      isBroken = true
    }
    if (isLastPeer) await sleep(RETRY_MS)
  }
}

/** Yields the complete events of each chunk. An event that a broken connection cuts short is dropped. */
async function* eventsOf(response: IncomingMessage): AsyncGenerator<ServerEvent[]> {
  let rest = ''
  for await (const chunk of response.setEncoding('utf8')) {
    const blocks = (rest + (chunk as string)).split('\n\n')
    rest = blocks.pop()!
    yield blocks.map(block =>
      Object.fromEntries(block.split('\n').map(line => [line.split(':', 1)[0], line.slice(line.indexOf(':') + 2)]))
    )
  }
}

/** The peer's JSON is passed on as text, so that large integers stay exact. */
function lineOf({ event, id, data }: ServerEvent): string {
  if (data === undefined) return ''
  const members = event === 'enter' || event === 'update' ? `"feature":${data}` : data.slice(1, -1)
  const cursor = id === undefined ? '' : `"cursor":${JSON.stringify(id)}`
  return `{${[`"event":${JSON.stringify(event)}`, members, cursor].filter(Boolean).join(',')}}\n`
}
