import { finished } from 'node:stream/promises'
import { CsvError, Parser } from 'csv-parse'
import { DiscoError } from '../../../runtime/errors.js'
import type { ReadOptions } from '../layer.js'
import { MAX_FEATURE_BYTES, countLineBreaks, textChunks } from '../text.js'
import { type Layout, parserOptions } from './layout.js'

/** Calls `take` for each row below the header that is not blank, with the line on which it starts. */
export async function eachRow(
  options: ReadOptions,
  { delimiter, headerLine }: Layout,
  progress: (fraction: number) => void,
  take: (row: string[], line: number) => void
): Promise<void> {
  let nextLine = headerLine
  const parser = new Parser({ ...parserOptions(delimiter), max_record_size: MAX_FEATURE_BYTES })
  parser.on('data', (row: string[]) => {
    const line = nextLine
    nextLine += row.reduce((lines, cell) => lines + countLineBreaks(cell), 1)
    try {
      if (line > headerLine && row.some(cell => cell.trim() !== '')) take(row, line)
    } catch (error) {
      parser.destroy(error as Error)
    }
  })
  const feed = async (): Promise<void> => {
    let titleLines = headerLine - 1
    for await (let text of withPlainLineEnds(textChunks(options, progress))) {
      for (; titleLines > 0 && text.includes('\n'); titleLines--) text = text.slice(text.indexOf('\n') + 1)
      if (parser.destroyed) return
      if (titleLines === 0) parser.write(text)
    }
    parser.end()
  }
  try {
    await Promise.all([finished(parser), feed()])
  } catch (error) {
    if (!(error instanceof CsvError)) throw error
    const isUnclosed = error.code === 'CSV_QUOTE_NOT_CLOSED' || error.code === 'CSV_MAX_RECORD_SIZE'
    throw new DiscoError(
      'invalid',
      `the row on line ${nextLine} ` +
        (isUnclosed
          ? 'opens a quote that is never closed: the file is truncated, or a quote inside a field is not doubled'
          : 'has text after a closing quote: double each quote inside a quoted field')
    )
  }
}

/** Turns CRLF and CR into LF, and drops the end-of-file mark of DOS. */
async function* withPlainLineEnds(chunks: AsyncIterable<string>): AsyncGenerator<string, void> {
  let held = ''
  for await (const chunk of chunks) {
    const text = held + chunk
    held = text.endsWith('\r') || text.endsWith('\x1a') ? text.slice(-1) : ''
    yield text.slice(0, text.length - held.length).replace(/\r\r?\n|\r/g, '\n')
  }
}
