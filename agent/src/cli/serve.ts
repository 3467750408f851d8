import type { Tunnel } from '../tunnel.ts';
import type { Output } from './output.ts';
import { onInterrupt } from './signals.ts';

/** Runs tunnels, which `open` starts, until they are interrupted or one of them is ended. */
export async function serve(output: Output, tunnels: Tunnel[], open: () => Promise<void>): Promise<void> {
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
