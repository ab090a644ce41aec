import test from 'ava'
import { parseDurationMs } from '../../dist/runtime/durations.js'
import { parseSizeBytes } from '../../dist/runtime/sizes.js'

test('a duration is a number with its unit, or a bare 0', t => {
  const durations = { 0: 0, '250ms': 250, '1.5s': 1500, '2m': 120_000, '1h': 3_600_000, '7d': 604_800_000 }
  for (const [text, ms] of Object.entries(durations)) t.is(parseDurationMs(text), ms, text)
  for (const text of ['', '5', 's', '-1s', '.5s', '1e3ms', '1 s', '1S', '1w', '1m30s', '1s\n'])
    t.is(parseDurationMs(text), undefined, text)
})

test('a size is in powers of 1024 however its unit is spelled, rounded to whole bytes', t => {
  for (const text of ['64MB', '64m', '64 MiB', '64mi', '65536KB']) t.is(parseSizeBytes(text), 64 * 2 ** 20, text)
  const sizes = { 0: 0, '100B': 100, '0.1KB': 102, '1.5 GiB': 1.5 * 2 ** 30, '2TB': 2 ** 41 }
  for (const [text, bytes] of Object.entries(sizes)) t.is(parseSizeBytes(text), bytes, text)
  for (const text of ['', '64', 'MB', '-1MB', '1e3KB', '1  MB', '1iB', '1PB'])
    t.is(parseSizeBytes(text), undefined, text)
})
