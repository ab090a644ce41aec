/** Defaults and choices that the library and the command line share. It imports nothing, so `--help` stays fast. */

export const DEFAULT_HTTP = { host: '127.0.0.1', port: 8080 }

export const DEFAULT_IMPORT_DIR = '.disco'

export const DEFAULT_CACHE_BYTES = 256 * 1024 * 1024

export const MAX_WORKERS = 64

export const MAX_DEMO_PEERS = 32

export const SPLITS = ['workload', 'cache', 'random', 'halves'] as const

export const SCHEDULER_NAMES = ['edf', 'least-slack', 'fcfs'] as const

export const PUSH_STRATEGIES = ['server', 'client'] as const

export const UPDATE_POLICIES = ['adaptive', 'eager', 'lazy'] as const

export const CHANGED_FILE_CHOICES = ['keep-store', 'reimport'] as const

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const

export const LOG_FORMATS = ['text', 'json'] as const

export const CACHE_POLICIES = ['benefit', 'lru'] as const
