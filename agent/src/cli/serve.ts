import { PortspanError } from '../base/errors.ts';
import type { HttpTunnel } from '../http/http-tunnel.ts';
import type { TunnelSpec } from '../options/generated.ts';
import type { TcpTunnel } from '../tcp/tcp-tunnel.ts';
import { Companion } from './companion.ts';
import { connectHint } from './connect-hint.ts';
import type { Context } from './context.ts';
import { parseCredentials } from './parse.ts';
import { onInterrupt } from './signals.ts';
import { TunnelView } from './tunnel-view.ts';

export interface ServeFlags {
  credentials?: string;
  qr?: boolean;
  inspect?: boolean;
  inspectPort?: number;
}

function announce(view: TunnelView, tunnel: HttpTunnel | TcpTunnel, inspector: string | undefined, qr?: boolean): void {
  if ('secret' in tunnel) {
    const command = connectHint(tunnel, tunnel.hub);
    view.showReady(tunnel, {
      extras: { secret: tunnel.secret, command },
      notes: ['', 'At the other end, run:', command],
    });
  } else {
    view.showReady(tunnel, { extras: { inspector }, notes: inspector ? [`Inspector: ${inspector}`] : [], qr });
  }
}

/** What `http`, `tcp` and `start` do: run tunnels until Ctrl-C, until the hub ends one, or until `command` exits. */
export async function serve(
  { output, connection }: Context,
  specs: Map<string, TunnelSpec>,
  flags: ServeFlags,
  command: string[] = [],
): Promise<void> {
  const [{ makeTunnel }, { Inspector }] = await Promise.all([
    import('../spec/make-tunnel.ts'),
    import('../inspector/inspector.ts'),
  ]);
  const credentials = parseCredentials(flags.credentials);
  const tunnels = Array.from(specs, ([label, spec]) => makeTunnel(spec, { ...connection, credentials, label }));
  // A status line would fight with the command's own output.
  const view = new TunnelView(output, tunnels, command.length === 0);
  const inspector = flags.inspect && tunnels.some((tunnel) => !('secret' in tunnel)) ? new Inspector() : undefined;
  const closeAll = (force: boolean) => Promise.all(tunnels.map((tunnel) => tunnel.close({ force })));
  let companion: Companion | undefined;
  let interrupted = false;
  const stopListening = onInterrupt((force) => {
    interrupted = true;
    if (force) void Promise.all([closeAll(true), companion?.stop(true)]).then(() => process.exit());
    else void closeAll(false);
    if (!force) output.log('info', 'Finishing the requests in progress. Press Ctrl-C again to quit now.');
  });

  try {
    await inspector?.listen(flags.inspectPort);
    for (const tunnel of tunnels) {
      if (interrupted) return;
      inspector?.watch(tunnel);
      announce(view, await tunnel.open(), inspector?.url, flags.qr);
      if (command.length > 0) companion = new Companion(command, tunnel.url, output.json);
      else if ('checkUpstream' in tunnel) void tunnel.checkUpstream();
    }
    const code = await Promise.race([
      Promise.all(tunnels.map(untilEnd)).then(() => 0),
      ...(companion ? [companion.exited] : []),
    ]);
    if (!interrupted) process.exitCode = code;
  } catch (error) {
    if (!interrupted) throw error;
  } finally {
    await closeAll(false);
    await companion?.stop(false);
    inspector?.close();
    stopListening();
  }

  /** Expiry was asked for, so it is no failure. */
  async function untilEnd(tunnel: HttpTunnel | TcpTunnel): Promise<void> {
    const error = await tunnel.closed;
    if (error instanceof PortspanError && error.code === 'expired') {
      output.log('info', `${tunnel.url}: ${error.message}`);
    } else if (error) {
      throw error;
    }
  }
}
