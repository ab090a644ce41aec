import { gzipSync } from 'node:zlib'
import ava from 'ava'
import fc from 'fast-check'
import { fileWith, imported, point, refuses } from './file-imports.js'

const test = ava.serial
const csv = content => fileWith('places.csv', content)
const column = async (...cells) => {
  const { features, collection, warnings } = await imported(
    csv(`lon;lat;v\n${cells.map(cell => `1;2;${cell}\n`).join('')}`)
  )
  return { kind: collection.properties.v, values: features.map(({ properties }) => properties.v), warnings }
}

const CLEAN = `id,name,zip,height,opened,open,lon,lat
1,Café “Müller”,01067,12.5,2021-03-14,true,6.0839,50.7753
2,Dom,52062,,2019-11-02,false,-6.09,50.78
`
const EXPECTED = [
  {
    id: 1,
    name: 'Café “Müller”',
    zip: '01067',
    height: 12.5,
    opened: '2021-03-14',
    open: true,
    lon: 6.0839,
    lat: 50.7753
  },
  { id: 2, name: 'Dom', zip: '52062', height: null, opened: '2019-11-02', open: false, lon: -6.09, lat: 50.78 }
].map(properties => ({ id: properties.id, geometry: point(properties.lon, properties.lat), properties }))
const WINDOWS_1252 = Buffer.from(CLEAN.replace('“', '\x93').replace('”', '\x94'), 'latin1')

for (const [form, content, settings] of [
  ['a clean file', CLEAN],
  ['a byte-order mark', `\ufeff${CLEAN}`],
  ['UTF-16', Buffer.from(`\ufeff${CLEAN}`, 'utf16le')],
  ['big-endian UTF-16 with no mark', Buffer.from(CLEAN, 'utf16le').swap16()],
  ['Windows-1252, when named', WINDOWS_1252, { encoding: 'windows-1252' }],
  ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
  ['CR', CLEAN.replaceAll('\n', '\r')],
  ['no last line end', CLEAN.trimEnd()],
  ['tabs', CLEAN.replaceAll(',', '\t')],
  ['semicolons and decimal commas', CLEAN.replaceAll(',', ';').replaceAll('.', ',')],
  ["Excel's sep= line", `sep=;\n${CLEAN.replaceAll(',', ';')}`],
  ['a title that speaks of coordinates', `Places by lon, lat\n\n${CLEAN}`],
  ['empty rows', CLEAN.replaceAll('\n', '\n\n,,,,,,,\n')],
  ['spaces after commas', CLEAN.replaceAll(',', ', ')],
  ['a delimiter ending each row', CLEAN.replaceAll('\n', ',\n')],
  ['every field quoted', CLEAN.replace(/[^,\n]+/g, '"$&"')],
  ['a repeated header', CLEAN.replace('\n2', `\n${CLEAN.split('\n')[0]}\n2`)],
  ['gzip', gzipSync(CLEAN)]
]) {
  test(`the right features come from ${form}`, async t => {
    const { features, warnings } = await imported(csv(content), settings)
    t.deepEqual({ features, warnings }, { features: EXPECTED, warnings: [] })
  })
}

test('coordinates are found under their usual names, in any case and order', async t => {
  for (const header of [
    'LAT,LON',
    'Latitude,Longitude',
    'stop_lat,stop_lon',
    'Y,X',
    'decimalLatitude,decimalLongitude',
    'lat,lng'
  ]) {
    t.deepEqual((await imported(csv(`${header}\n50,6\n`))).features[0].geometry, point(6, 50), header)
  }
})

test('a geometry column holds WKT, EWKT, hexadecimal WKB, GeoJSON or nothing', async t => {
  const cells = [
    'POINT (1 2)',
    'SRID=3857;POINT(111319.49079327357 0)',
    '0101000000000000000000F03F0000000000000040',
    '"{""type"":""Point"",""coordinates"":[1,2]}"',
    '',
    'POINT EMPTY'
  ]
  const { features, collection, warnings } = await imported(
    csv(`n,shape\n${cells.map(cell => `a,${cell}`).join('\n')}`)
  )
  t.deepEqual(
    features.map(({ geometry }) => geometry),
    [point(1, 2), point(1, 0), point(1, 2), point(1, 2), null, point()]
  )
  t.is(collection.geometryName, 'shape')
  t.deepEqual(warnings, ['rows served with no geometry: 1, the first on line 6'])
})

test('a column gets the kind that all its cells fit', async t => {
  t.deepEqual(await column('1', '9007199254740993'), { kind: 'integer', values: [1, 9007199254740993n], warnings: [] })
  t.deepEqual(await column('1,5', 'n/a', '#DIV/0!', '−2'), {
    kind: 'number',
    values: [1.5, null, null, -2],
    warnings: []
  })
  t.deepEqual(await column('52062', '01067', '+49241'), {
    kind: 'string',
    values: ['52062', '01067', '+49241'],
    warnings: []
  })
  t.deepEqual(await column('NA', 'DE', '12E3'), { kind: 'string', values: ['NA', 'DE', '12E3'], warnings: [] })
  t.deepEqual(await column('2024-01-31 08:30'), {
    kind: 'timestamp',
    values: ['2024-01-31T08:30:00Z'],
    warnings: ['the column "v" has times with no zone, which are read as UTC']
  })
})

test('numbers and dates that cannot be read for certain stay text, with a warning that shows one', async t => {
  for (const [cells, reason] of [
    [['1.234', '5'], /1\.234 could have decimals or thousands/],
    [['12.5', '1,250.75'], /line 3 has "1,250\.75"/],
    [['1 250,75'], /line 2 has "1 250,75"/],
    [['1', 'about 2', '3'], /line 3 has "about 2"/],
    [['１２．５'], /line 2/],
    [['01/02/2024'], /line 2 has "01\/02\/2024"/],
    [['31 Jan 2024'], /line 2/]
  ]) {
    const { kind, values, warnings } = await column(...cells)
    t.deepEqual([kind, values], ['string', cells])
    t.regex(warnings.join(), reason)
  }
})

test('a refusal names the line and the cause', async t => {
  await refuses(t, csv(WINDOWS_1252), /line 2 is not UTF-8.*--encoding windows-1252/)
  await refuses(t, csv(CLEAN), /"klingon" is not supported/, { encoding: 'klingon' })
  await refuses(t, csv('a,b\n1,2\n'), /no columns for longitude and latitude.*"a", "b"/)
  await refuses(t, csv('n,lon,lat\n"two\nlines",1,2\nb,east,2\n'), /line 4: "lon" is "east"/)
  await refuses(t, csv('lon,lat\n1,\n'), /line 2: "lat" is empty/)
  await refuses(t, csv('lon,lat\n1,2\n1,2,3\n'), /line 3: it has 3 fields and the header has 2/)
  await refuses(t, csv('lon,lat,n\n1,2,a\n1,2,"b\n'), /line 3 opens a quote/)
  await refuses(t, csv('x,y\n294000,5628000\n'), /line 2.*--crs/)
  await refuses(t, csv('lon,lat\n35,139\n'), /swapped/)
  await refuses(t, csv(gzipSync(CLEAN).subarray(0, 60)), /gzip data is truncated/)
  await refuses(t, csv(''), /empty/)
  await refuses(t, csv('PK\x03\x04'), /spreadsheet/)
  await refuses(t, csv('<!DOCTYPE html>'), /web page/)
})

test('broken rows can be left out, and are then reported', async t => {
  const { features, warnings } = await imported(csv('lon,lat\n1,2\nx,2\n3,4\n'), { skipBroken: true })
  t.deepEqual(
    features.map(({ geometry }) => geometry),
    [point(1, 2), point(3, 4)]
  )
  t.regex(warnings.join(), /left out line 3: "lon" is "x"/)
  await refuses(t, csv('lon,lat\nx,2\n'), /every feature is broken/, { skipBroken: true })
})

test('any quoted text survives, across the chunks in which a file is read', async t => {
  const unit = fc.constantFrom('a', ' ', ',', ';', '"', '\n', '\t', '\\', '\0', 'é', '😀')
  const texts = fc
    .sample(fc.string({ unit, maxLength: 200, size: 'max' }), { seed: 1, numRuns: 1500 })
    .map(text => `x${text}`)
  const { features } = await imported(
    csv(`lon,lat,__proto__\r\n${texts.map(text => `1,2,"${text.replaceAll('"', '""')}"\r\n`).join('')}`)
  )
  t.deepEqual(
    features.map(({ properties }) => Object.values(properties)[2]),
    texts
  )
})
