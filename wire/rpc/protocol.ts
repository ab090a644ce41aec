import type { Message } from '../codec/generated/messages.js'

/**
 * The version of the messages between peers, sent in `Hello`. Peers of different versions refuse each other, so a
 * message that only peers exchange may change in any way if this is raised. The top of wire/messages.fbs lists which
 * messages belong to which version.
 */
export const OVERLAY_PROTOCOL_VERSION = 2

/**
 * The version of the messages between the SDK and a peer's gateway, sent in `ClientHello`. Apps keep the SDK that they
 * were built with, so a peer serves every version from the oldest to this one. These messages therefore only gain
 * fields, and that includes those that peers also exchange: Fill, Compare, GetDeltas, Poll, Write and their replies.
 * Raise this when the SDK comes to rely on something that older peers lack.
 */
export const GATEWAY_PROTOCOL_VERSION = 1
export const OLDEST_GATEWAY_PROTOCOL_VERSION = 1

/** Requests under way on one channel, in each direction. */
export const MAX_REQUESTS = 4096

/** Where a peer's HTTP listener takes the SDK's WebSockets. */
export const GATEWAY_PATH = '/gateway'

/** What a peer asks of its parent in the change tree. */
const PARENT_REPLIES = {
  Fetch: 'FetchReply',
  Fill: 'FillReply',
  Compare: 'Comparison',
  GetDeltas: 'Deltas',
  Poll: 'News',
  GetHistory: 'History',
  Write: 'Written'
} as const

export type ParentRequestType = keyof typeof PARENT_REPLIES
export const PARENT_REQUESTS = Object.keys(PARENT_REPLIES) as ParentRequestType[]

/** Each request with its reply. Any request may get a `Failure` instead. */
export const REPLIES = {
  Hello: 'Welcome',
  GetCatalog: 'CatalogReply',
  Locate: 'Located',
  Join: 'JoinReply',
  Give: 'Taken',
  Part: 'PartReply',
  Copy: 'CopyReply',
  GetReport: 'Report',
  ClientHello: 'ClientWelcome',
  Ship: 'ShipReply',
  ShortCompare: 'ShortComparison',
  StartWatch: 'WatchAccepted',
  MoveWatch: 'WatchAccepted',
  ...PARENT_REPLIES
} as const

export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>
export type RequestType = keyof typeof REPLIES
export type ReplyTo<Type extends RequestType> = MessageOf<(typeof REPLIES)[Type]>

/**
 * Requests that are answered even after a cancel, since cells already read are worth caching. The cancel only stops
 * work that has not begun.
 */
export const ALWAYS_ANSWERED: ReadonlySet<Message['type']> = new Set(['Fill', 'Compare'])

/** Messages that get no reply. */
export type NoticeType = 'Heartbeat' | 'Recruit' | 'Handout' | 'StopWatch' | 'WatchEvents' | 'WatchReceipt'

/** Sends a request to the parent, whoever that is at the moment. */
export type AskParent = <Type extends ParentRequestType>(
  request: { type: Type } & MessageOf<Type>,
  signal?: AbortSignal
) => Promise<ReplyTo<Type>>

/** A parent's answer to each of those requests. */
export type ParentHandlers = {
  [Type in ParentRequestType]: (message: MessageOf<Type>, signal: AbortSignal) => Promise<ReplyTo<Type>>
}
