import { Command } from 'commander'

/**
 * The commands `demo` and `sim`. The simulator is loaded only if the arguments ask for one of them. Otherwise two
 * placeholders list them in the help.
 */
export async function simulationCommands(args: readonly string[]): Promise<Command[]> {
  const name = args[0] === 'help' ? args[1] : args[0]
  if (name === 'demo') return [(await import('../../sim/commands.js')).demoCommand()]
  if (name === 'sim') return [(await import('../../sim/commands.js')).simCommand()]
  return [
    new Command('demo').description('start a local cluster, send it traffic, and watch the cache warm up'),
    new Command('sim').argument('<scenario>').description('run many peers through a scenario, and check every answer')
  ]
}
