import type { ServerResponse } from 'node:http'
import type { Collection } from '../../../model/feature/collection.js'
import { withOnly } from '../formats/chosen-properties.js'
import { EventStream } from '../formats/event-stream.js'
import type { Call } from '../server/call.js'
import { parseInTurns } from './long-filters.js'
import { parseWatchRequest } from './watch-request.js'

/** Serves /watch as server-sent events. Resolves once the rule is live. The response then stays open. */
export async function watch(
  call: Call,
  collection: Collection,
  response: ServerResponse,
  headers: string[]
): Promise<void> {
  const {
    node,
    target: { parameters },
    headers: asked
  } = call
  const { rule, properties } = await parseInTurns(call, () => parseWatchRequest(parameters, collection))
  const cursor = [asked['last-event-id']?.toString(), parameters.get('cursor')].find(Boolean)
  const names = properties && new Set(properties)
  const { subscriber } = new EventStream(node.watches, response, headers, json =>
    names === undefined ? json : withOnly(json, names)
  )
  await subscriber.start(1, rule, { cursor })
}
