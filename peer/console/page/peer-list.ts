import * as L from 'leaflet'
import { messageOf } from '../../../runtime/errors.js'
import type { Member } from '../../node/cluster-snapshot.js'
import type { ClusterView } from '../cluster-view.js'
import { byId, element, showText, tinted } from './dom.js'
import { counted, peerName, size, whole } from './format.js'
import { boundsOf } from './geography.js'
import type { PeerApi } from './peer-api.js'
import type { PeerColors } from './peer-colors.js'
import type { Scene } from './scene.js'

interface Row {
  item: HTMLElement
  role: HTMLElement
  load: HTMLElement
  bar: HTMLElement
  detail: HTMLElement
  kill: HTMLButtonElement
  member?: Member
}

/**
 * The Peers tab: the members, and in the demo the buttons that add and kill them. Rows are updated in place, so that a
 * refresh loses neither a click nor the focus.
 */
export class PeerList {
  private readonly rows = new Map<string, Row>()
  private readonly add = byId<HTMLButtonElement>('add-peer')

  constructor(
    private readonly scene: Scene,
    private readonly api: PeerApi,
    private readonly colors: PeerColors
  ) {
    this.add.addEventListener(
      'click',
      () =>
        void this.act(this.add, api.addPeer()).then(() => {
          this.add.disabled = false
        })
    )
  }

  show({ members, silent, isComplete, demo }: ClusterView, loads: ReadonlyMap<string, number>): void {
    const byPeer = new Map(members.map(member => [member.id, member]))
    for (const [id, { item }] of this.rows) {
      if (byPeer.has(id) || silent.includes(id)) continue
      item.remove()
      this.rows.delete(id)
    }
    const mostLoad = Math.max(1, ...loads.values())
    for (const id of [...byPeer.keys(), ...silent]) {
      const row = this.rows.get(id) ?? this.addRow(id)
      const member = (row.member = byPeer.get(id))
      const load = loads.get(id) ?? 0
      row.item.classList.toggle('silent', member === undefined)
      row.role.textContent =
        member === undefined ? 'not answering' : member === members[0] ? `${member.role} · this peer` : member.role
      row.load.textContent = member === undefined ? '' : `${whole(load)} parts/s`
      row.bar.style.width = `${(100 * load) / mostLoad}%`
      row.detail.textContent =
        member === undefined
          ? 'If it stays silent, a neighbour takes its zones.'
          : `${counted(member.zones.length, 'zone')} · ${counted(member.cellCount, 'cell')} ` +
            `· ${size(member.cacheBytes)} cached`
      row.kill.hidden = demo === undefined
      row.kill.classList.toggle('spared', member?.role !== 'edge')
    }
    this.add.hidden = demo === undefined || members.length >= demo.maxPeers
    showText(
      byId('peer-count'),
      `${counted(members.length, 'peer')}${silent.length > 0 ? `, ${whole(silent.length)} silent` : ''}`
    )
    showText(
      byId('peer-note'),
      [
        isComplete
          ? ''
          : 'The cluster is larger or slower than one walk can cover. These are the peers nearest to this one.',
        members.some(({ cells, cellCount }) => cells.length < cellCount)
          ? 'The map shows only some of the cached cells.'
          : '',
        members.length === 1 && demo === undefined
          ? 'This peer owns the whole world. Start another with --join to split its zone.'
          : ''
      ]
        .join(' ')
        .trim()
    )
  }

  private addRow(id: string): Row {
    const name = element('button', 'name', element('span', 'swatch'), peerName(id))
    const [role, load, bar, detail] = [
      element('span', 'role quiet'),
      element('span', ''),
      element('div', ''),
      element('p', 'quiet')
    ]
    const kill = element('button', 'kill', 'Kill')
    const item = element(
      'li',
      '',
      element('div', '', element('div', 'bar', name, role, load), element('div', 'load', bar), detail),
      kill
    )
    const row: Row = { item, role, load, bar, detail, kill }
    name.title = `Show the zones of ${id}`
    name.addEventListener('click', () => this.showZones(row.member))
    kill.ariaLabel = `Kill ${peerName(id)}`
    kill.addEventListener('click', () => void this.act(kill, this.api.killPeer(id)))
    byId('peers').append(tinted(item, this.colors.of(id)))
    this.rows.set(id, row)
    return row
  }

  /**
   * Fits the map to a member's zones. They reach far beyond the data, so they are clipped to its extent if they overlap
   * it.
   */
  private showZones(member: Member | undefined): void {
    if (member === undefined || member.zones.length === 0) return
    const {
      map,
      collection: { extent }
    } = this.scene
    const [left, bottom, right, top] = extent ?? [-180, -90, 180, 90]
    const parts = member.zones
      .map(
        ([west, south, east, north]) =>
          [Math.max(west, left), Math.max(south, bottom), Math.min(east, right), Math.min(north, top)] as const
      )
      .filter(([west, south, east, north]) => west < east && south < north)
    map.fitBounds(
      (parts.length > 0 ? parts : member.zones).reduce((all, box) => all.extend(boundsOf(box)), L.latLngBounds([]))
    )
  }

  private async act(button: HTMLButtonElement, pending: Promise<unknown>): Promise<void> {
    button.disabled = true
    showText(byId('peer-error'))
    try {
      await pending
    } catch (error) {
      showText(byId('peer-error'), messageOf(error))
      button.disabled = false
    }
  }
}
