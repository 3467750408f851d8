import type { TunnelSpec } from '../spec/tunnel-spec.ts';
import type { Tunnel } from '../tunnel.ts';
import { connectCommand } from './connect-command.ts';
import type { Context } from './context.ts';
import type { Output } from './output.ts';
import { parseCredentials } from './parse.ts';
import { onInterrupt } from './signals.ts';
import { TunnelView } from './tunnel-view.ts';

/** Runs tunnels, which `open` starts, until they are interrupted or one of them is ended. */
async function serve(output: Output, tunnels: Tunnel[], open: () => Promise<void>): Promise<void> {
  const closeAll = (force: boolean) => Promise.all(tunnels.map((tunnel) => tunnel.close({ force })));
  let interrupted = false;
  const stopListening = onInterrupt((force) => {
    interrupted = true;
    if (!force) output.log('info', 'Finishing the requests in progress. Press Ctrl-C again to quit now.');
    void closeAll(force).then(() => force && process.exit());
  });
  try {
    await open();
    const error = await Promise.race(tunnels.map((tunnel) => tunnel.closed));
    if (error) throw error;
  } catch (error) {
    if (!interrupted) throw error;
  } finally {
    await closeAll(false);
    stopListening();
  }
}

export interface ServeFlags {
  credentials?: string;
  qr?: boolean;
}

/** What `http`, `tcp` and `start` do. */
export async function serveSpecs(
  { output, connection }: Context,
  specs: TunnelSpec[],
  flags: ServeFlags,
): Promise<void> {
  const { makeTunnel } = await import('../spec/make-tunnel.ts');
  const tunnels = specs.map((spec) =>
    makeTunnel(spec, { ...connection, credentials: parseCredentials(flags.credentials) }),
  );
  const view = new TunnelView(output, tunnels);
  await serve(output, tunnels, async () => {
    for (const tunnel of tunnels) {
      await tunnel.open();
      if ('secret' in tunnel) {
        const command = connectCommand(tunnel, tunnel.hub);
        view.showReady(tunnel, {
          extras: { secret: tunnel.secret, command },
          notes: ['', 'At the other end, run:', command],
        });
      } else {
        view.showReady(tunnel, { qr: flags.qr });
        void tunnel.checkUpstream();
      }
    }
  });
}
