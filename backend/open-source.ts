import type { Source } from '../model/query/source.js'
import { DiscoError } from '../runtime/errors.js'
import type { SourceOptions } from './options.js'

/** Opens a `postgres://` URL, the `http(s)://` root of an OGC API, or a file. Loads only the back end it needs. */
export async function openSource(location: string, options: SourceOptions): Promise<Source> {
  switch (kindOfSource(location)) {
    case 'postgis':
      return (await import('./postgis/open.js')).openPostgis(location, options)
    case 'ogcapi':
      return (await import('./ogcapi/open.js')).openOgcApi(location, options)
    case 'file':
      return (await import('./embedded/open.js')).openEmbedded(location, options)
  }
}

export function kindOfSource(location: string): 'postgis' | 'ogcapi' | 'file' {
  if (/^postgres(ql)?:\/\//i.test(location)) return 'postgis'
  if (/^https?:\/\//i.test(location)) return 'ogcapi'
  // Only the scheme is repeated, since the rest may hold a password.
  const scheme = /^(PG:|(jdbc:)?[a-z][\w+.-]+:\/\/)/i.exec(location)?.[0]
  if (scheme === undefined) return 'file'
  throw new DiscoError(
    'invalid',
    `a source cannot start with ${scheme}: ` +
      `give a file's path, postgres://USER@HOST:PORT/DATABASE, or the http(s):// root of an OGC API`
  )
}
