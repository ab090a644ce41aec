const DATE = /^(\d{4})-(\d\d)-(\d\d)/
const RFC_3339_TIME = /^T([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d+)?(Z|[+-]([01]\d|2[0-3]):[0-5]\d)$/
const LOOSE_TIMESTAMP =
  /^(\d{4}-\d\d-\d\d)(?:[Tt ](\d\d:\d\d)(:\d\d(?:\.\d+)?)? ?(?:[Zz]|UTC|([+-]\d\d)(?::?(\d\d))?)?)?$/

/** Whether the text is `YYYY-MM-DD` or RFC 3339, on a day that exists. */
export function temporalKindOf(text: string): 'date' | 'timestamp' | undefined {
  const date = DATE.exec(text)
  if (date === null) return undefined
  const [year, month, day] = [Number(date[1]), Number(date[2]), Number(date[3])]
  // The calendar repeats every 400 years, and `Date.UTC` misreads the years before 100.
  const daysInMonth = new Date(Date.UTC(2000 + (year % 400), month, 0)).getUTCDate()
  if (month < 1 || month > 12 || day < 1 || day > daysInMonth) return undefined
  return text.length === 10 ? 'date' : RFC_3339_TIME.test(text.slice(10)) ? 'timestamp' : undefined
}

/** RFC 3339 for a timestamp as databases and spreadsheets write it. With no zone it is UTC; with no time, midnight. */
export function timestampOf(text: string): string | undefined {
  const match = LOOSE_TIMESTAMP.exec(text)
  if (match === null) return undefined
  const [, date, minutes = '00:00', seconds = ':00', zoneHours, zoneMinutes = '00'] = match as Array<string | undefined>
  const timestamp = `${date}T${minutes}${seconds}${zoneHours === undefined ? 'Z' : `${zoneHours}:${zoneMinutes}`}`
  return temporalKindOf(timestamp) === undefined ? undefined : timestamp
}
