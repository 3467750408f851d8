import { type Command, Option } from 'commander';
import { readText } from '../../home/files.ts';
import type { Context } from '../context.ts';
import { parseCredentials } from '../parse.ts';
import { serve } from '../serve.ts';
import { TunnelView } from '../tunnel-view.ts';

interface HttpFlags {
  name?: string;
  credentials?: string;
  hostHeader?: string;
  ca?: string;
  insecure?: boolean;
  allowPublicUpstream?: boolean;
  qr?: boolean;
}

export function addHttpCommand(program: Command, context: () => Context): void {
  program
    .command('http')
    .description('expose a local HTTP service')
    .argument('<target>', '3000, host:3000, http(s)://host:port or a Unix socket')
    .option('--name <name>', 'the subdomain')
    .addOption(
      new Option('--credentials <user:password>', 'those of the proxy called --name').env('PORTSPAN_CREDENTIALS'),
    )
    .option('--host-header <mode>', 'auto, keep, rewrite, or the Host to send', 'auto')
    .option('--ca <file>', "the CA of an HTTPS upstream's certificate")
    .option('--insecure', "skip the checks of an HTTPS upstream's certificate")
    .option('--allow-public-upstream', 'permit an upstream outside loopback and private networks')
    .option('--qr', 'show the URL as a QR code')
    .action(async (target: string, flags: HttpFlags) => {
      const { output, connection } = context();
      const { HttpTunnel } = await import('../../http/http-tunnel.ts');
      const credentials = parseCredentials(flags.credentials);
      const tunnel = new HttpTunnel({
        ...connection,
        ...flags,
        target,
        credentials,
        ca: flags.ca && readText(flags.ca),
      });
      const view = new TunnelView(output, [tunnel]);
      await serve(output, [tunnel], async () => {
        view.showReady(await tunnel.open(), { qr: flags.qr });
        void tunnel.checkUpstream();
      });
    });
}
