import type { Command } from 'commander';
import type { Context } from '../context.ts';
import { serve } from '../serve.ts';
import { addTcpFlags, addTunnelFlags, credentialsFlag, specOf, type TunnelFlags } from '../tunnel-flags.ts';

export function addTcpCommand(program: Command, context: Context): void {
  addTcpFlags(addTunnelFlags(program.command('tcp')))
    .description('expose a local TCP service, for "portspan connect"')
    .argument('<target>', '22, host:22 or a Unix socket')
    .addOption(credentialsFlag())
    .action((target: string, flags: TunnelFlags) =>
      serve(context, new Map([['', specOf(target, { ...flags, tcp: true })]]), flags),
    );
}
