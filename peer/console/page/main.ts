import { type Client, type Status, connect } from '../../../client/index.js'
import { messageOf } from '../../../runtime/errors.js'
import { byId, onSubmit, showText } from './dom.js'
import { PeerApi, ROOT_URL, TokenNeeded } from './peer-api.js'
import { readSession, writeSession } from './session-storage.js'
import { Workspace } from './workspace.js'

const POLL_MS = 1000
const RETRY_MS = 2000
const CONNECTION_NAMES = { connecting: 'Connecting', online: 'Live', offline: 'Offline', closed: 'Offline' }

const pause = (ms: number): Promise<void> => new Promise(resolve => setTimeout(resolve, ms))

/** Covers the page with a message. Without a title, it removes the cover. */
function showCover(title?: string, text?: string): void {
  byId('cover').hidden = title === undefined
  for (const behind of document.querySelectorAll<HTMLElement>('#stage, aside')) behind.inert = title !== undefined
  showText(byId('cover-title'), title)
  showText(byId('cover-text'), text)
}

function showConnection(state: Status['connection']): void {
  byId('connection').className = state
  showText(byId('connection'), CONNECTION_NAMES[state])
}

async function askForToken(wasWrong: boolean): Promise<string> {
  const [form, field] = [byId('token-form'), byId<HTMLInputElement>('token')]
  showCover(
    'This peer needs a token',
    wasWrong
      ? "That token is wrong. Enter the peer's DISCO_READ_TOKEN."
      : 'Enter its DISCO_READ_TOKEN. Only this tab keeps it.'
  )
  form.hidden = false
  field.value = ''
  field.focus()
  await new Promise<void>(resolve => onSubmit('token-form', resolve))
  form.hidden = true
  writeSession('token', field.value)
  return field.value
}

/** Connects to the peer, retrying and asking for a token until it succeeds. */
async function open(): Promise<{ api: PeerApi; workspace: Workspace }> {
  let api = new PeerApi(readSession('token'))
  for (;;) {
    let disco: Client | undefined
    try {
      const view = await api.cluster()
      disco = connect(ROOT_URL, { token: api.token, storage: null })
      const collections = await disco.collections().catch((cause: unknown) => {
        throw new Error(
          'Its WebSocket failed. A proxy before the peer must pass WebSockets and the Host header ' +
            `on. ${messageOf(cause)}`,
          { cause }
        )
      })
      if (collections.length === 0) throw new Error('It serves no collection.')
      showCover()
      return { api, workspace: new Workspace(api, disco, collections, view) }
    } catch (error) {
      void disco?.close()
      showConnection(error instanceof TokenNeeded ? 'connecting' : 'offline')
      if (error instanceof TokenNeeded) {
        api = new PeerApi(await askForToken(api.token !== ''))
      } else {
        showCover('Waiting for the peer', `${messageOf(error)} The page keeps trying.`)
        await pause(RETRY_MS)
      }
    }
  }
}

/** Polls the cluster view. A hidden tab skips its polls, since each one may make the peer crawl the cluster. */
async function follow(api: PeerApi, workspace: Workspace): Promise<void> {
  const { scene } = workspace
  let wasDown = false
  for (; ; await pause(POLL_MS)) {
    if (document.hidden) continue
    const { collection } = scene
    let fault = ''
    try {
      const view = await api.cluster(collection.id)
      // Cell keys mean nothing on another collection's grid.
      if (collection === scene.collection) workspace.show(view)
    } catch (error) {
      if (error instanceof TokenNeeded) return location.reload()
      fault = `${messageOf(error)} The figures and zones are the last ones heard.`
    }
    const { connection, connectionError } = scene.disco.status
    showConnection(fault === '' ? connection : 'offline')
    showText(byId('outage'), fault || connectionError?.message)
    if (fault === '' && connection === 'offline') scene.disco.reconnect()
    if (wasDown && connection === 'online') workspace.backdrop.refresh()
    wasDown = connection !== 'online'
  }
}

showCover('Loading the console')
const { api, workspace } = await open()
await follow(api, workspace)
