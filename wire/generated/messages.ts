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
}

export type GetCatalog = object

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
}

export interface Copy {
  cells: Description
  release: boolean
}

export interface CopyReply {
  held: Description
  records: Records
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

export type Message =
  | { type: 'Hello' } & Hello
  | { type: 'Failure' } & Failure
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

export const schema: Schema = {
  bodies: ['Hello', 'Failure', 'Welcome', 'GetCatalog', 'CatalogReply', 'Heartbeat', 'Locate', 'Located', 'Join', 'JoinReply', 'Give', 'Taken', 'Recruit', 'Part', 'PartReply', 'Copy', 'CopyReply', 'Fetch', 'FetchReply'],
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
    Query: [['collection', 'string', 'single'], ['filter', 'string', 'single'], ['limit', 'uint', 'single'], ['after', 'string', 'single'], ['count', 'bool', 'single']],
    GetCatalog: [],
    CatalogReply: [['catalog', 'string', 'single'], ['contact', 'Contact', 'single'], ['origins', 'Contact', 'vector']],
    Heartbeat: [['version', 'double', 'single'], ['indicator', 'double', 'single'], ['load', 'double', 'single'], ['wantsReply', 'bool', 'single'], ['card', 'Card', 'optional'], ['neighbors', 'Card', 'vector'], ['origins', 'Contact', 'vector']],
    Locate: [['longitude', 'double', 'single'], ['latitude', 'double', 'single'], ['via', 'string', 'vector']],
    Located: [['card', 'Card', 'single']],
    Transfer: [['zone', 'Zone', 'single'], ['giver', 'Card', 'single'], ['neighbors', 'Card', 'vector'], ['load', 'double', 'vector'], ['warm', 'Description', 'vector']],
    Join: [['card', 'Card', 'single'], ['via', 'string', 'vector']],
    JoinReply: [['transfer', 'Transfer', 'optional'], ['next', 'Contact', 'optional']],
    Give: [['transfer', 'Transfer', 'single'], ['mustMerge', 'bool', 'single']],
    Taken: [['card', 'Card', 'single']],
    Recruit: [['target', 'Contact', 'single'], ['within', 'Zone', 'optional'], ['maxLoad', 'double', 'single'], ['via', 'string', 'vector']],
    Part: [['query', 'Query', 'single'], ['cells', 'Description', 'single'], ['via', 'string', 'vector']],
    PartReply: [['records', 'Records', 'single'], ['more', 'bool', 'single'], ['inner', 'uint', 'single'], ['crossing', 'string', 'single'], ['fetched', 'uint', 'single'], ['cells', 'uint', 'single'], ['missedCells', 'uint', 'single'], ['hops', 'uint', 'vector'], ['owners', 'Card', 'vector']],
    Copy: [['cells', 'Description', 'single'], ['release', 'bool', 'single']],
    CopyReply: [['held', 'Description', 'single'], ['records', 'Records', 'single']],
    Fetch: [['query', 'Query', 'optional'], ['collection', 'string', 'single'], ['id', 'string', 'single'], ['via', 'string', 'vector']],
    FetchReply: [['records', 'Records', 'single'], ['more', 'bool', 'single'], ['matched', 'double', 'single']]
  }
}
