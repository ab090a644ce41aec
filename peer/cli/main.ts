#!/usr/bin/env node
import { Command } from 'commander'
import { VERSION } from '../version.js'
import { queryCommand, statusCommand } from './client-commands.js'
import { exitWithError, withoutPasswords } from './failure.js'
import { peerCommand } from './peer-command.js'
import { simulationCommands } from './simulation-commands.js'
import { trackCommands } from './track-command.js'
import { bindVariables } from './variables.js'
import { watchCommand } from './watch-command.js'

const HELP_FOOTER = `
Examples:
  disco demo
  disco peer --source city.osm.pbf
  disco peer --join /ip4/127.0.0.1/tcp/4001/p2p/12D3KooW... --http 127.0.0.1:8081
  disco query city --bbox 6.08,50.773,6.087,50.778 --type amenity

"disco COMMAND --help" lists a command's flags.`

// Node prints the warnings of dependencies with a stack, and users can do nothing about them. `disco peer` logs them at
// debug level.
process.removeAllListeners('warning')
process.on('uncaughtException', exitWithError)

try {
  const program = new Command('disco')
    .description('A distributed semantic cache for location services.')
    .version(VERSION)
    .addHelpText('after', HELP_FOOTER)
    .configureOutput({ outputError: (text, write) => write(withoutPasswords(text).replace(/^error:/, 'disco:')) })
  for (const command of [
    peerCommand(),
    ...trackCommands(),
    queryCommand(),
    watchCommand(),
    statusCommand(),
    ...(await simulationCommands(process.argv.slice(2)))
  ]) {
    program.addCommand(bindVariables(command).configureOutput(program.configureOutput()))
  }
  await program.parseAsync()
} catch (error) {
  exitWithError(error)
}
