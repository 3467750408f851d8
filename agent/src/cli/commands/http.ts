import { type Command, Option } from 'commander';
import type { Context } from '../context.ts';
import { parseCredentials } from '../parse.ts';
import { serve } from '../serve.ts';
import { addHttpFlags, addTunnelFlags, specOf, type TunnelFlags } from '../tunnel-flags.ts';
import { TunnelView } from '../tunnel-view.ts';

export function addHttpCommand(program: Command, context: Context): void {
  addHttpFlags(addTunnelFlags(program.command('http')))
    .description('expose a local HTTP service')
    .argument('<target>', '3000, host:3000, http(s)://host:port or a Unix socket')
    .addOption(
      new Option('--credentials <user:password>', 'those of the proxy called --name').env('PORTSPAN_CREDENTIALS'),
    )
    .option('--qr', 'show the URL as a QR code')
    .action(async (target: string, flags: TunnelFlags & { credentials?: string; qr?: boolean }) => {
      const { output, connection } = context;
      const { makeTunnel } = await import('../../spec/make-tunnel.ts');
      const tunnel = makeTunnel(specOf(target, flags), {
        ...connection,
        credentials: parseCredentials(flags.credentials),
      });
      const view = new TunnelView(output, [tunnel]);
      await serve(output, [tunnel], async () => {
        view.showReady(await tunnel.open(), { qr: flags.qr });
        void tunnel.checkUpstream();
      });
    });
}
