import type { Source } from '../model/source.js'
import type { SourceOptions } from './options.js'

/** Opens a `postgres://` URL, the `http(s)://` root of an OGC API, or a file. Loads only the back end it needs. */
export async function openSource (location: string, options: SourceOptions): Promise<Source> {
  if (/^postgres(ql)?:\/\//i.test(location)) return (await import('./postgis/open.js')).openPostgis(location, options)
  if (/^https?:\/\//i.test(location)) return (await import('./upstream/open.js')).openUpstream(location, options)
  return (await import('./embedded/open.js')).openEmbedded(location, options)
}
