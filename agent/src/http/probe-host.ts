import { headerValue } from '../../../protocol/headers.ts';
import type { Exchange } from './exchange.ts';

const PROBE_TIMEOUT_MS = 2_000;

/**
 * A dev server refuses a WebSocket without saying why, but does say so on a plain request.
 * Resolves to whether the upstream now gets its own Host.
 */
export async function probeHost({ head, upstream }: Exchange): Promise<boolean> {
  const { hosts, pool } = upstream;
  const headers = { host: headerValue(head.headers, 'host') };
  const isRefusal = hosts.isUndecided && (await fetchStart().catch(() => false));
  return isRefusal || !hosts.isUndecided;

  function fetchStart(): Promise<boolean> {
    return new Promise((resolve, reject) => {
      let abort = () => {};
      pool.dispatch(
        { method: 'GET', path: '/', headers, headersTimeout: PROBE_TIMEOUT_MS, bodyTimeout: PROBE_TIMEOUT_MS },
        {
          onConnect(stop) {
            abort = stop;
          },
          onHeaders: () => true,
          onData(bytes) {
            resolve(hosts.learnFrom(bytes));
            setImmediate(abort);
            return true;
          },
          onComplete: () => resolve(false),
          onError: reject,
        },
      );
    });
  }
}
