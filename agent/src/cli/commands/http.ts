import type { Command } from 'commander';
import { UsageError } from '../../errors.ts';
import type { Context } from '../context.ts';
import { type ServeFlags, serve } from '../serve.ts';
import {
  addHttpFlags,
  addTunnelFlags,
  addViewFlags,
  credentialsFlag,
  specOf,
  type TunnelFlags,
} from '../tunnel-flags.ts';

export function addHttpCommand(program: Command, context: Context): void {
  addViewFlags(addHttpFlags(addTunnelFlags(program.command('http'))))
    .description('expose a local HTTP service, or a folder')
    .usage('[options] <target> [-- command...]')
    .argument('<target>', '3000, host:3000, http(s)://host:port, a Unix socket or a folder')
    .argument('[command...]', 'after --: a command to run with PORTSPAN_URL set; the tunnel ends with it')
    .addOption(credentialsFlag())
    .action((target: string, command: string[], flags: TunnelFlags & ServeFlags) => {
      // A stray word must not be run as a program.
      if (command.length > 0 && process.argv.at(-command.length - 1) !== '--') {
        throw new UsageError(`"${command[0]}" is one argument too many. To run a command, put -- before it.`);
      }
      return serve(context, new Map([['', specOf(target, flags)]]), flags, command);
    });
}
