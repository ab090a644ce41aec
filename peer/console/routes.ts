import { readFile } from 'node:fs/promises'
import type { IncomingMessage } from 'node:http'
import { DiscoError, quote } from '../../runtime/errors.js'
import { methodNotAllowed } from '../http/server/problem.js'
import { HTML_TYPE, type Reply, jsonReply, textReply } from '../http/server/reply.js'
import { READ_METHODS } from '../http/server/router.js'
import { parseTarget } from '../http/server/target.js'
import type { PeerNode } from '../node/peer-node.js'
import { type ClusterView, type DemoState, VIEW_VERSION } from './cluster-view.js'
import { homeOf } from './home.js'

const ASSET_TYPES = new Map([
  ['app.js', 'text/javascript; charset=utf-8'],
  ['app.css', 'text/css; charset=utf-8'],
  ['icon.svg', 'image/svg+xml']
])

/** What `disco demo` adds to its origin's console. No option can set it. */
export interface DemoControls {
  readonly state: DemoState
  /** Answers a request below `/console/demo/`. */
  act: (request: IncomingMessage, segments: string[]) => Promise<object>
}

export interface ConsoleSettings {
  baseMap?: string
  baseMapCredit?: string
  demo?: DemoControls
}

export function isConsoleUrl(url = ''): boolean {
  return url.startsWith('/console') && /^([/?]|$)/.test(url.slice('/console'.length))
}

/** Everything at and below `/console`. */
export class ConsoleRoutes {
  private readonly replies = new Map<string, Reply>()
  private readonly headers: string[]

  constructor(private readonly settings: ConsoleSettings) {
    const tiles = settings.baseMap === undefined ? '' : ` ${new URL(settings.baseMap).origin}`
    const policy =
      `default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:${tiles}; connect-src 'self'; ` +
      "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    this.headers = [
      'Content-Security-Policy',
      policy,
      'X-Content-Type-Options',
      'nosniff',
      'Referrer-Policy',
      'strict-origin'
    ]
  }

  /**
   * `admit` checks the token and returns the node. The page's static files skip it: they hold no data, and a browser
   * cannot send a token when it loads them.
   */
  async answer(request: IncomingMessage, admit: () => PeerNode): Promise<Reply> {
    const {
      path,
      segments: [, name, ...rest],
      parameters
    } = parseTarget(request.url ?? '')
    const { demo, baseMap, baseMapCredit } = this.settings
    if (name === 'demo' && demo !== undefined) {
      admit()
      return { ...jsonReply(await demo.act(request, rest)), tag: undefined }
    }
    const isPage = name === undefined || name === ''
    if (rest.length > 0 || !(isPage || name === 'cluster' || ASSET_TYPES.has(name))) {
      throw new DiscoError('not-found', `There is nothing at ${quote(path)}. The console is at /console.`)
    }
    if (request.method !== 'GET' && request.method !== 'HEAD') throw methodNotAllowed(request.method, READ_METHODS)
    // Links are relative, so that the page works below any path that a proxy gives it.
    if (isPage) return this.file('index.html', HTML_TYPE, name === undefined ? 'console/' : '')
    if (name !== 'cluster') return this.file(name, ASSET_TYPES.get(name)!)
    const node = admit()
    const collection = parameters.get('collection') ?? ''
    const view: ClusterView = {
      version: VIEW_VERSION,
      ...(await node.census(collection)),
      homes: collection === '' ? node.catalog.collections.map(each => [each.id, homeOf(each)]) : [],
      baseMap: baseMap === undefined ? undefined : { url: baseMap, credit: baseMapCredit },
      demo: demo?.state
    }
    return { ...jsonReply(view), tag: undefined }
  }

  private async file(name: string, mediaType: string, folder?: string): Promise<Reply> {
    const key = `${folder ?? ''}${name}`
    if (!this.replies.has(key)) {
      const text = await readFile(new URL(`assets/${name}`, import.meta.url), 'utf8').catch((cause: unknown) => {
        throw new DiscoError('not-found', "This installation lacks the console's files. `npm run build` makes them.", {
          cause
        })
      })
      this.replies.set(key, {
        ...textReply(mediaType, folder === undefined ? text : text.replaceAll('{folder}', folder)),
        headers: this.headers
      })
    }
    return this.replies.get(key)!
  }
}
