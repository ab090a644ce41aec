// Generated from messages.fbs by `npm run generate`. Do not edit.
import type { Schema } from '../schema.js'

export interface Hello {
  version: number
  proof: Uint8Array
  dataset: string
}

export interface Failure {
  kind: string
  message: string
}

export interface Welcome {
  proof: Uint8Array
}

export interface Contact {
  id: string
  addresses: readonly string[]
}

export interface Zone {
  cuts: readonly number[]
  sinceMs: number
}

export interface Card {
  contact: Contact
  version: number
  zones: readonly Zone[]
  indicator: number
  load: number
}

export interface CellGroup {
  allTypes: boolean
  types: readonly string[]
  cells: readonly number[]
}

export interface Description {
  collection: string
  gridLevel: number
  groups: readonly CellGroup[]
}

export interface Records {
  json: Uint8Array
  ends: readonly number[]
  envelopes: readonly number[]
  ids: string
  typeNames: readonly string[]
  traits: readonly number[]
}

export interface Query {
  collection: string
  filter: string
  limit: number
  after: string
  count: boolean
  withinMs: number
  allowPartial: boolean
  nearest: readonly number[]
}

export interface Need {
  maxAgeMs: number
  untrackedMaxAgeMs: number
  position: number
  isStrict: boolean
}

export interface Stamp {
  position: number
  settledAt: number
  ageMs: number
}

export interface GetCatalog {
  knownTag: string
}

export interface CatalogReply {
  catalog: string
  contact: Contact
  origins: readonly Contact[]
}

export interface Heartbeat {
  version: number
  indicator: number
  load: number
  wantsReply: boolean
  card?: Card
  neighbors: readonly Card[]
  origins: readonly Contact[]
}

export interface Locate {
  longitude: number
  latitude: number
  via: readonly string[]
}

export interface Located {
  card: Card
}

export interface Transfer {
  zone: Zone
  giver: Card
  neighbors: readonly Card[]
  load: readonly number[]
  warm: readonly Description[]
  lost: readonly Contact[]
}

export interface Join {
  card: Card
  via: readonly string[]
}

export interface JoinReply {
  transfer?: Transfer
  next?: Contact
}

export interface Give {
  transfer: Transfer
  mustMerge: boolean
}

export interface Taken {
  card: Card
}

export interface Recruit {
  target: Contact
  within?: Zone
  maxLoad: number
  via: readonly string[]
}

export interface Part {
  query: Query
  cells: Description
  via: readonly string[]
  need: Need
  explain: boolean
  needsCells: boolean
}

export interface PartPlan {
  peer: string
  hops: number
  choice: number
  reason: string
  probe: readonly number[]
  remainder: readonly number[]
  allTypes: boolean
  types: readonly string[]
}

export interface PartReply {
  records: Records
  more: boolean
  inner: number
  crossing: string
  fetched: number
  cells: number
  missedCells: number
  hops: readonly number[]
  owners: readonly Card[]
  stamp: Stamp
  isStale: boolean
  missing: readonly number[]
  plans: readonly PartPlan[]
  coarserCells: readonly number[]
}

export interface Copy {
  cells: Description
  release: boolean
}

export interface CopyReply {
  held: Description
  records: Records
  stamp: Stamp
}

export interface Fetch {
  query?: Query
  collection: string
  id: string
  via: readonly string[]
}

export interface FetchReply {
  records: Records
  more: boolean
  matched: number
}

export interface Fill {
  cells: Description
  need: Need
  withinMs: number
  via: readonly string[]
  maxFeatures: number
}

export interface FillReply {
  records: Records
  stamp: Stamp
}

export interface Compare {
  cells: Description
  digests: Uint8Array
  need: Need
  withinMs: number
  via: readonly string[]
}

export interface Comparison {
  stamp: Stamp
  differing: readonly number[]
  versions: Uint8Array
}

export interface Base {
  id: string
  version: Uint8Array
  members: readonly number[]
}

export interface GetDeltas {
  versions: Uint8Array
  bases: readonly Base[]
  via: readonly string[]
}

export interface Delta {
  id: string
  isPatch: boolean
  bytes: Uint8Array
}

export interface Deltas {
  deltas: readonly Delta[]
}

export interface ScopeEdit {
  collection: string
  mode: number
  level: number
  keys: readonly number[]
  allTypes: boolean
  types: readonly string[]
  since: number
}

export interface Poll {
  follower: string
  generation: number
  round: number
  acknowledged: number
  edits: readonly ScopeEdit[]
  maxAgeMs: number
  minPosition: number
  waitMs: number
  isWarm: boolean
  wantsPatches: boolean
  via: readonly string[]
  sharer?: Contact
  maxChanges: number
}

export interface Delivery {
  kind: number
  position: number
  collection: string
  id: string
  from: readonly number[]
  to: readonly number[]
  before: Uint8Array
  after: Uint8Array
}

export interface Outdated {
  collection: string
  key: number
}

export interface History {
  isBehind: boolean
  deliveries: readonly Delivery[]
}

export interface News {
  isLost: boolean
  serial: number
  position: number
  ageMs: number
  tracked: readonly string[]
  outdated: readonly Outdated[]
  deliveries: readonly Delivery[]
  replays: readonly History[]
  isPartial: boolean
}

export interface GetHistory {
  collection: string
  isEverywhere: boolean
  boxes: readonly number[]
  after: number
  until: number
  mayReadLog: boolean
  via: readonly string[]
}

export interface Write {
  batch: string
  mayRepeat: boolean
  via: readonly string[]
  writer?: Contact
}

export interface Handout {
  generation: number
  round: number
  news: News
}

export interface Sharer {
  contact: Contact
  handout: Handout
  places: readonly number[]
}

export interface Handouts {
  deliveries: readonly Delivery[]
  sharers: readonly Sharer[]
}

export interface Written {
  records: Records
  isReplay: boolean
  position: number
  handouts?: Handouts
}

export interface StoredCells {
  dataset: string
  held: Description
  records: Records
  position: number
  settledAt: number
  asOfMs: number
}

export interface ClientHello {
  version: number
  token: string
  catalogTag: string
}

export interface ClientWelcome {
  catalog: string
  catalogTag: string
  mayWrite: boolean
}

export interface ShortCompare {
  compare: Compare
  places: readonly number[]
}

export interface ShortComparison {
  comparison: Comparison
  starts: Uint8Array
  hash: string
}

export interface Ship {
  query: Query
  maxAgeMs: number
  nearest: readonly number[]
  explain: boolean
}

export interface ShipReply {
  records: Records
  more: boolean
  matched: number
  ageMs: number
  isStale: boolean
  missing: readonly number[]
  cache: number
  fetched: number
  hops: readonly number[]
  plan: string
}

export interface StartWatch {
  watch: number
  collection: string
  filter: string
  ids: readonly string[]
  events: readonly string[]
  toleranceMeters: number
  withinMs: number
  cursor: string
  wantsPatches: boolean
}

export interface MoveWatch {
  watch: number
  filter: string
}

export type WatchAccepted = object

export interface StopWatch {
  watch: number
}

export interface Patch {
  bytes: Uint8Array
}

export interface WatchEvent {
  watch: number
  kind: number
  cursor: string
  id: string
  feature: Uint8Array
  patches: readonly Patch[]
  reason: string
  errorKind: string
}

export interface WatchEvents {
  serial: number
  wantsReceipt: boolean
  events: readonly WatchEvent[]
}

export interface WatchReceipt {
  serial: number
}

export interface GetReport {
  collection: string
  maxCells: number
}

export interface Report {
  isOrigin: boolean
  zones: readonly number[]
  neighbors: readonly Contact[]
  counts: readonly number[]
  latencies: readonly number[]
  changeAgeMs: number
  cacheBytes: number
  cellCount: number
  cells: readonly number[]
}

export type Message =
  | { type: 'Hello' } & Hello
  | { type: 'Failure' } & Failure
  | { type: 'StoredCells' } & StoredCells
  | { type: 'Welcome' } & Welcome
  | { type: 'GetCatalog' } & GetCatalog
  | { type: 'CatalogReply' } & CatalogReply
  | { type: 'Heartbeat' } & Heartbeat
  | { type: 'Locate' } & Locate
  | { type: 'Located' } & Located
  | { type: 'Join' } & Join
  | { type: 'JoinReply' } & JoinReply
  | { type: 'Give' } & Give
  | { type: 'Taken' } & Taken
  | { type: 'Recruit' } & Recruit
  | { type: 'Part' } & Part
  | { type: 'PartReply' } & PartReply
  | { type: 'Copy' } & Copy
  | { type: 'CopyReply' } & CopyReply
  | { type: 'Fetch' } & Fetch
  | { type: 'FetchReply' } & FetchReply
  | { type: 'Fill' } & Fill
  | { type: 'FillReply' } & FillReply
  | { type: 'Compare' } & Compare
  | { type: 'Comparison' } & Comparison
  | { type: 'GetDeltas' } & GetDeltas
  | { type: 'Deltas' } & Deltas
  | { type: 'Poll' } & Poll
  | { type: 'News' } & News
  | { type: 'GetHistory' } & GetHistory
  | { type: 'History' } & History
  | { type: 'Write' } & Write
  | { type: 'Written' } & Written
  | { type: 'ClientHello' } & ClientHello
  | { type: 'ClientWelcome' } & ClientWelcome
  | { type: 'Ship' } & Ship
  | { type: 'ShipReply' } & ShipReply
  | { type: 'StartWatch' } & StartWatch
  | { type: 'MoveWatch' } & MoveWatch
  | { type: 'WatchAccepted' } & WatchAccepted
  | { type: 'StopWatch' } & StopWatch
  | { type: 'WatchEvents' } & WatchEvents
  | { type: 'WatchReceipt' } & WatchReceipt
  | { type: 'Handout' } & Handout
  | { type: 'ShortCompare' } & ShortCompare
  | { type: 'ShortComparison' } & ShortComparison
  | { type: 'GetReport' } & GetReport
  | { type: 'Report' } & Report

export const schema: Schema = {
  bodies: ['Hello', 'Failure', 'StoredCells', 'Welcome', 'GetCatalog', 'CatalogReply', 'Heartbeat', 'Locate', 'Located', 'Join', 'JoinReply', 'Give', 'Taken', 'Recruit', 'Part', 'PartReply', 'Copy', 'CopyReply', 'Fetch', 'FetchReply', 'Fill', 'FillReply', 'Compare', 'Comparison', 'GetDeltas', 'Deltas', 'Poll', 'News', 'GetHistory', 'History', 'Write', 'Written', 'ClientHello', 'ClientWelcome', 'Ship', 'ShipReply', 'StartWatch', 'MoveWatch', 'WatchAccepted', 'StopWatch', 'WatchEvents', 'WatchReceipt', 'Handout', 'ShortCompare', 'ShortComparison', 'GetReport', 'Report'],
  tables: {
    Hello: [['version', 'uint', 'single'], ['proof', 'ubyte', 'vector'], ['dataset', 'string', 'single']],
    Failure: [['kind', 'string', 'single'], ['message', 'string', 'single']],
    Welcome: [['proof', 'ubyte', 'vector']],
    Contact: [['id', 'string', 'single'], ['addresses', 'string', 'vector']],
    Zone: [['cuts', 'double', 'vector'], ['sinceMs', 'double', 'single']],
    Card: [['contact', 'Contact', 'single'], ['version', 'double', 'single'], ['zones', 'Zone', 'vector'], ['indicator', 'double', 'single'], ['load', 'double', 'single']],
    CellGroup: [['allTypes', 'bool', 'single'], ['types', 'string', 'vector'], ['cells', 'double', 'vector']],
    Description: [['collection', 'string', 'single'], ['gridLevel', 'double', 'single'], ['groups', 'CellGroup', 'vector']],
    Records: [['json', 'ubyte', 'vector'], ['ends', 'uint', 'vector'], ['envelopes', 'double', 'vector'], ['ids', 'string', 'single'], ['typeNames', 'string', 'vector'], ['traits', 'uint', 'vector']],
    Query: [['collection', 'string', 'single'], ['filter', 'string', 'single'], ['limit', 'uint', 'single'], ['after', 'string', 'single'], ['count', 'bool', 'single'], ['withinMs', 'double', 'single'], ['allowPartial', 'bool', 'single'], ['nearest', 'double', 'vector']],
    Need: [['maxAgeMs', 'double', 'single'], ['untrackedMaxAgeMs', 'double', 'single'], ['position', 'double', 'single'], ['isStrict', 'bool', 'single']],
    Stamp: [['position', 'double', 'single'], ['settledAt', 'double', 'single'], ['ageMs', 'double', 'single']],
    GetCatalog: [['knownTag', 'string', 'single']],
    CatalogReply: [['catalog', 'string', 'single'], ['contact', 'Contact', 'single'], ['origins', 'Contact', 'vector']],
    Heartbeat: [['version', 'double', 'single'], ['indicator', 'double', 'single'], ['load', 'double', 'single'], ['wantsReply', 'bool', 'single'], ['card', 'Card', 'optional'], ['neighbors', 'Card', 'vector'], ['origins', 'Contact', 'vector']],
    Locate: [['longitude', 'double', 'single'], ['latitude', 'double', 'single'], ['via', 'string', 'vector']],
    Located: [['card', 'Card', 'single']],
    Transfer: [['zone', 'Zone', 'single'], ['giver', 'Card', 'single'], ['neighbors', 'Card', 'vector'], ['load', 'double', 'vector'], ['warm', 'Description', 'vector'], ['lost', 'Contact', 'vector']],
    Join: [['card', 'Card', 'single'], ['via', 'string', 'vector']],
    JoinReply: [['transfer', 'Transfer', 'optional'], ['next', 'Contact', 'optional']],
    Give: [['transfer', 'Transfer', 'single'], ['mustMerge', 'bool', 'single']],
    Taken: [['card', 'Card', 'single']],
    Recruit: [['target', 'Contact', 'single'], ['within', 'Zone', 'optional'], ['maxLoad', 'double', 'single'], ['via', 'string', 'vector']],
    Part: [['query', 'Query', 'single'], ['cells', 'Description', 'single'], ['via', 'string', 'vector'], ['need', 'Need', 'single'], ['explain', 'bool', 'single'], ['needsCells', 'bool', 'single']],
    PartPlan: [['peer', 'string', 'single'], ['hops', 'uint', 'single'], ['choice', 'uint', 'single'], ['reason', 'string', 'single'], ['probe', 'double', 'vector'], ['remainder', 'double', 'vector'], ['allTypes', 'bool', 'single'], ['types', 'string', 'vector']],
    PartReply: [['records', 'Records', 'single'], ['more', 'bool', 'single'], ['inner', 'uint', 'single'], ['crossing', 'string', 'single'], ['fetched', 'uint', 'single'], ['cells', 'uint', 'single'], ['missedCells', 'uint', 'single'], ['hops', 'uint', 'vector'], ['owners', 'Card', 'vector'], ['stamp', 'Stamp', 'single'], ['isStale', 'bool', 'single'], ['missing', 'double', 'vector'], ['plans', 'PartPlan', 'vector'], ['coarserCells', 'double', 'vector']],
    Copy: [['cells', 'Description', 'single'], ['release', 'bool', 'single']],
    CopyReply: [['held', 'Description', 'single'], ['records', 'Records', 'single'], ['stamp', 'Stamp', 'single']],
    Fetch: [['query', 'Query', 'optional'], ['collection', 'string', 'single'], ['id', 'string', 'single'], ['via', 'string', 'vector']],
    FetchReply: [['records', 'Records', 'single'], ['more', 'bool', 'single'], ['matched', 'double', 'single']],
    Fill: [['cells', 'Description', 'single'], ['need', 'Need', 'single'], ['withinMs', 'double', 'single'], ['via', 'string', 'vector'], ['maxFeatures', 'uint', 'single']],
    FillReply: [['records', 'Records', 'single'], ['stamp', 'Stamp', 'single']],
    Compare: [['cells', 'Description', 'single'], ['digests', 'ubyte', 'vector'], ['need', 'Need', 'single'], ['withinMs', 'double', 'single'], ['via', 'string', 'vector']],
    Comparison: [['stamp', 'Stamp', 'single'], ['differing', 'double', 'vector'], ['versions', 'ubyte', 'vector']],
    Base: [['id', 'string', 'single'], ['version', 'ubyte', 'vector'], ['members', 'uint', 'vector']],
    GetDeltas: [['versions', 'ubyte', 'vector'], ['bases', 'Base', 'vector'], ['via', 'string', 'vector']],
    Delta: [['id', 'string', 'single'], ['isPatch', 'bool', 'single'], ['bytes', 'ubyte', 'vector']],
    Deltas: [['deltas', 'Delta', 'vector']],
    ScopeEdit: [['collection', 'string', 'single'], ['mode', 'uint', 'single'], ['level', 'double', 'single'], ['keys', 'double', 'vector'], ['allTypes', 'bool', 'single'], ['types', 'string', 'vector'], ['since', 'double', 'single']],
    Poll: [['follower', 'string', 'single'], ['generation', 'double', 'single'], ['round', 'double', 'single'], ['acknowledged', 'double', 'single'], ['edits', 'ScopeEdit', 'vector'], ['maxAgeMs', 'double', 'single'], ['minPosition', 'double', 'single'], ['waitMs', 'double', 'single'], ['isWarm', 'bool', 'single'], ['wantsPatches', 'bool', 'single'], ['via', 'string', 'vector'], ['sharer', 'Contact', 'optional'], ['maxChanges', 'uint', 'single']],
    Delivery: [['kind', 'uint', 'single'], ['position', 'double', 'single'], ['collection', 'string', 'single'], ['id', 'string', 'single'], ['from', 'double', 'vector'], ['to', 'double', 'vector'], ['before', 'ubyte', 'vector'], ['after', 'ubyte', 'vector']],
    Outdated: [['collection', 'string', 'single'], ['key', 'double', 'single']],
    History: [['isBehind', 'bool', 'single'], ['deliveries', 'Delivery', 'vector']],
    News: [['isLost', 'bool', 'single'], ['serial', 'double', 'single'], ['position', 'double', 'single'], ['ageMs', 'double', 'single'], ['tracked', 'string', 'vector'], ['outdated', 'Outdated', 'vector'], ['deliveries', 'Delivery', 'vector'], ['replays', 'History', 'vector'], ['isPartial', 'bool', 'single']],
    GetHistory: [['collection', 'string', 'single'], ['isEverywhere', 'bool', 'single'], ['boxes', 'double', 'vector'], ['after', 'double', 'single'], ['until', 'double', 'single'], ['mayReadLog', 'bool', 'single'], ['via', 'string', 'vector']],
    Write: [['batch', 'string', 'single'], ['mayRepeat', 'bool', 'single'], ['via', 'string', 'vector'], ['writer', 'Contact', 'optional']],
    Handout: [['generation', 'double', 'single'], ['round', 'double', 'single'], ['news', 'News', 'single']],
    Sharer: [['contact', 'Contact', 'single'], ['handout', 'Handout', 'single'], ['places', 'uint', 'vector']],
    Handouts: [['deliveries', 'Delivery', 'vector'], ['sharers', 'Sharer', 'vector']],
    Written: [['records', 'Records', 'single'], ['isReplay', 'bool', 'single'], ['position', 'double', 'single'], ['handouts', 'Handouts', 'optional']],
    StoredCells: [['dataset', 'string', 'single'], ['held', 'Description', 'single'], ['records', 'Records', 'single'], ['position', 'double', 'single'], ['settledAt', 'double', 'single'], ['asOfMs', 'double', 'single']],
    ClientHello: [['version', 'uint', 'single'], ['token', 'string', 'single'], ['catalogTag', 'string', 'single']],
    ClientWelcome: [['catalog', 'string', 'single'], ['catalogTag', 'string', 'single'], ['mayWrite', 'bool', 'single']],
    ShortCompare: [['compare', 'Compare', 'single'], ['places', 'uint', 'vector']],
    ShortComparison: [['comparison', 'Comparison', 'single'], ['starts', 'ubyte', 'vector'], ['hash', 'string', 'single']],
    Ship: [['query', 'Query', 'single'], ['maxAgeMs', 'double', 'single'], ['nearest', 'double', 'vector'], ['explain', 'bool', 'single']],
    ShipReply: [['records', 'Records', 'single'], ['more', 'bool', 'single'], ['matched', 'double', 'single'], ['ageMs', 'double', 'single'], ['isStale', 'bool', 'single'], ['missing', 'double', 'vector'], ['cache', 'uint', 'single'], ['fetched', 'uint', 'single'], ['hops', 'uint', 'vector'], ['plan', 'string', 'single']],
    StartWatch: [['watch', 'uint', 'single'], ['collection', 'string', 'single'], ['filter', 'string', 'single'], ['ids', 'string', 'vector'], ['events', 'string', 'vector'], ['toleranceMeters', 'double', 'single'], ['withinMs', 'double', 'single'], ['cursor', 'string', 'single'], ['wantsPatches', 'bool', 'single']],
    MoveWatch: [['watch', 'uint', 'single'], ['filter', 'string', 'single']],
    WatchAccepted: [],
    StopWatch: [['watch', 'uint', 'single']],
    Patch: [['bytes', 'ubyte', 'vector']],
    WatchEvent: [['watch', 'uint', 'single'], ['kind', 'uint', 'single'], ['cursor', 'string', 'single'], ['id', 'string', 'single'], ['feature', 'ubyte', 'vector'], ['patches', 'Patch', 'vector'], ['reason', 'string', 'single'], ['errorKind', 'string', 'single']],
    WatchEvents: [['serial', 'double', 'single'], ['wantsReceipt', 'bool', 'single'], ['events', 'WatchEvent', 'vector']],
    WatchReceipt: [['serial', 'double', 'single']],
    GetReport: [['collection', 'string', 'single'], ['maxCells', 'uint', 'single']],
    Report: [['isOrigin', 'bool', 'single'], ['zones', 'double', 'vector'], ['neighbors', 'Contact', 'vector'], ['counts', 'double', 'vector'], ['latencies', 'double', 'vector'], ['changeAgeMs', 'double', 'single'], ['cacheBytes', 'double', 'single'], ['cellCount', 'uint', 'single'], ['cells', 'double', 'vector']]
  }
}
