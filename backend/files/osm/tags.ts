/** How OpenStreetMap tags become properties and a type, and whether they make a closed way an area. */
import type { Properties } from '../../../model/feature/feature.js'
import type { Tags } from './blocks.js'

/** The keys that say what an object is. The earliest that it has is its main tag, so a café in a building is a café. */
const MAIN_KEYS = [
  'amenity',
  'shop',
  'tourism',
  'leisure',
  'office',
  'craft',
  'healthcare',
  'emergency',
  'historic',
  'public_transport',
  'highway',
  'railway',
  'aeroway',
  'aerialway',
  'waterway',
  'building',
  'natural',
  'landuse',
  'man_made',
  'power',
  'military',
  'barrier',
  'place',
  'boundary',
  'geological',
  'telecom',
  'advertising',
  'club',
  'playground',
  'entrance',
  'traffic_sign',
  'traffic_calming',
  'building:part',
  'area:highway',
  'indoor',
  'route'
]

/** On these keys a closed way is a line, such as a roundabout or a fence, unless it has one of the values listed. */
const LINE_KEYS = new Map([
  ['highway', ['platform', 'services', 'rest_area', 'elevator']],
  ['railway', ['platform', 'station', 'turntable', 'roundhouse']],
  ['waterway', ['riverbank', 'dock', 'boatyard', 'dam']],
  ['aerialway', ['station']],
  ['power', ['plant', 'substation', 'generator', 'transformer']],
  ['barrier', []],
  ['route', []],
  ['traffic_sign', []]
])

/** On the other main keys it is an area, unless it has one of these tags. */
const LINE_TAGS = new Set([
  'natural/coastline',
  'natural/cliff',
  'natural/ridge',
  'natural/arete',
  'natural/tree_row',
  'man_made/embankment',
  'man_made/cutline',
  'man_made/pipeline',
  'aeroway/taxiway',
  'leisure/track',
  'leisure/slipway',
  'indoor/wall'
])

/** The tags, with `type` for the main tag and `osm:type` for a tag called `type`. */
export function propertiesOf(tags: Tags): Properties {
  const properties: Record<string, string> = Object.fromEntries(
    tags.map(([key, value]) => [key === 'type' ? 'osm:type' : key, value])
  )
  const [main] = mainKeysOf(properties)
  return main === undefined ? properties : { type: `${main}/${properties[main]}`, ...properties }
}

/** Whether a closed way with these properties encloses an area. */
export function isArea(properties: Properties): boolean {
  if (properties.area !== undefined) return properties.area !== 'no'
  return mainKeysOf(properties).some(key => {
    const value = properties[key] as string
    return LINE_KEYS.get(key)?.includes(value) ?? !LINE_TAGS.has(`${key}/${value}`)
  })
}

export function isAreaRelation(tags: Tags): boolean {
  return tags.some(([key, value]) => key === 'type' && (value === 'multipolygon' || value === 'boundary'))
}

function mainKeysOf(properties: Properties): string[] {
  return MAIN_KEYS.filter(key => properties[key] !== undefined && properties[key] !== 'no')
}
