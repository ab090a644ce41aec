import type { ServerResponse } from 'node:http'
import type { Collection } from '../../model/collection.js'
import { type Feature, featureJson } from '../../model/feature.js'
import { parseJson } from '../../model/json.js'
import type { Call } from './call.js'
import { parseWatchRequest } from './watch-request.js'
import { EventStream } from './watch-stream.js'

const decoder = new TextDecoder()

/** Resolves once the rule is live. The response then stays open. */
export async function watch ({ node, target: { parameters }, headers: asked }: Call, collection: Collection, response: ServerResponse, headers: string[]): Promise<void> {
  const { rule, properties } = parseWatchRequest(parameters, collection)
  const cursor = [asked['last-event-id']?.toString(), parameters.get('cursor')].find(Boolean)
  const { subscriber } = new EventStream(node.watches, response, headers, properties === undefined ? json => json : withOnly(new Set(properties)))
  await subscriber.start(1, rule, { cursor })
}

function withOnly (names: ReadonlySet<string>): (json: Uint8Array) => Uint8Array {
  return json => {
    const feature = parseJson(decoder.decode(json)) as unknown as Feature
    return Buffer.from(featureJson({ ...feature, properties: Object.fromEntries(Object.entries(feature.properties).filter(([name]) => names.has(name))) }))
  }
}
