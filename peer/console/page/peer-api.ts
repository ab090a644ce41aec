import { type ClusterView, DEMO_HEADER, VIEW_VERSION } from '../cluster-view.js'

const TIMEOUT_MS = 15_000

/** The peer's root as this browser reaches it. The script lies at `console/app.js` below it. */
export const ROOT_URL = new URL('..', import.meta.url).href

export class TokenNeeded extends Error {}

/** The console's own routes. Features come through the SDK. */
export class PeerApi {
  constructor(readonly token: string) {}

  async cluster(collection = ''): Promise<ClusterView> {
    const view = (await this.ask('GET', `cluster?collection=${encodeURIComponent(collection)}`)) as ClusterView
    if (view.version !== VIEW_VERSION) throw new Error('The peer now runs another version. Reload the page.')
    return view
  }

  addPeer(): Promise<unknown> {
    return this.ask('POST', 'demo/peers')
  }

  killPeer(id: string): Promise<unknown> {
    return this.ask('DELETE', `demo/peers/${encodeURIComponent(id)}`)
  }

  private async ask(method: string, path: string): Promise<unknown> {
    const headers = { [DEMO_HEADER]: '1', ...(this.token === '' ? {} : { authorization: `Bearer ${this.token}` }) }
    const response = await fetch(`${ROOT_URL}console/${path}`, {
      method,
      headers,
      signal: AbortSignal.timeout(TIMEOUT_MS)
    }).catch((cause: unknown) => {
      throw new Error('The peer cannot be reached.', { cause })
    })
    if (response.ok) return response.json()
    // A proxy's own error page is no JSON.
    const { detail = `The peer, or a proxy before it, answered with HTTP ${response.status}.` } = (await response
      .json()
      .catch(() => ({}))) as { detail?: string }
    throw response.status === 401 ? new TokenNeeded(detail) : new Error(detail)
  }
}
