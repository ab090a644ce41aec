import { Command } from 'commander'
import { DiscoError } from '../../runtime/errors.js'

interface TrackFlags {
  source?: string
  print?: boolean
}

const TRACK_FOOTER = `
Connect as the owner of the tables. Peers need only SELECT on them, and need no restart.

Examples:
  disco track --source postgres://owner@localhost/gis
  disco track --source postgres://owner@localhost/gis --print places transit.stops`

export function trackCommands(): Command[] {
  return [
    trackingCommand('planTrack', 'track', 'default: every table with a geometry')
      .description('install the change log in a PostGIS database, so that peers see every change at once')
      .addHelpText('after', TRACK_FOOTER),
    trackingCommand('planUntrack', 'untrack', 'default: all, and the schema "disco" with them').description(
      'remove the change log from a PostGIS database'
    )
  ]
}

function trackingCommand(planner: 'planTrack' | 'planUntrack', name: string, byDefault: string): Command {
  return new Command(name)
    .argument('[table...]', `a table, as schema.table outside public (${byDefault})`)
    .option('--source <url>', 'the database, as a postgres:// URL')
    .option('--print', 'print the SQL, and change nothing')
    .action(async (tables: string[], { source = '', print }: TrackFlags) => {
      if (!/^postgres(ql)?:\/\//i.test(source)) {
        throw new DiscoError(
          'invalid',
          `"disco ${name}" needs --source with a postgres:// URL. A file's store logs its own changes.`
        )
      }
      const { Tracking } = await import('../../backend/postgis/changes/tracking.js')
      const tracking = new Tracking(source)
      try {
        const { steps, remarks } = await tracking[planner](tables)
        for (const remark of remarks) console.log(oneLine(print ? `-- ${remark}` : remark))
        for (const step of steps) {
          if (!print) await tracking.apply(step)
          console.log(print ? `-- ${oneLine(step.purpose)}\n${step.script}` : `done: ${oneLine(step.purpose)}`)
        }
      } finally {
        await tracking.close()
      }
    })
}

/** A line break in a table's name would end an SQL comment. */
function oneLine(text: string): string {
  return text.replace(/\p{Cc}/gu, ' ')
}
