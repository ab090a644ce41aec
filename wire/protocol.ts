import type { Message } from './generated/messages.js'

/** Peers of different versions refuse each other. */
export const PROTOCOL_VERSION = 1

/** Each request with its reply. Any request may get a `Failure` instead. */
export const REPLIES = {
  Hello: 'Welcome',
  GetCatalog: 'CatalogReply',
  Locate: 'Located',
  Join: 'JoinReply',
  Give: 'Taken',
  Part: 'PartReply',
  Copy: 'CopyReply',
  Fetch: 'FetchReply'
} as const

export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>
export type RequestType = keyof typeof REPLIES
export type ReplyTo<Type extends RequestType> = MessageOf<typeof REPLIES[Type]>

/** Messages that get no reply. */
export type NoticeType = 'Heartbeat' | 'Recruit'
