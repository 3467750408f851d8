import type { Command } from 'commander';
import type { Context } from '../context.ts';
import { type ServeFlags, serveSpecs } from '../serve.ts';
import { addHttpFlags, addTunnelFlags, credentialsFlag, specOf, type TunnelFlags } from '../tunnel-flags.ts';

export function addHttpCommand(program: Command, context: Context): void {
  addHttpFlags(addTunnelFlags(program.command('http')))
    .description('expose a local HTTP service')
    .argument('<target>', '3000, host:3000, http(s)://host:port or a Unix socket')
    .addOption(credentialsFlag())
    .option('--qr', 'show the URL as a QR code')
    .action((target: string, flags: TunnelFlags & ServeFlags) => serveSpecs(context, [specOf(target, flags)], flags));
}
