import type { Command } from 'commander';
import type { Context } from '../context.ts';
import { type ServeFlags, serve } from '../serve.ts';
import { addServeFlags, specOf } from '../tunnel-flags.ts';

export function addTcpCommand(program: Command, context: Context): void {
  addServeFlags(program.command('tcp'), 'tcp')
    .description('expose a local TCP service, for "portspan connect"')
    .argument('<target>', '22, host:22 or a Unix socket')
    .action((target: string, flags: ServeFlags) =>
      serve(context, new Map([['', specOf(target, 'tcp', flags)]]), flags),
    );
}
