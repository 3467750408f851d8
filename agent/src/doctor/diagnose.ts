import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import type { HealthEntity, ProxyWithCredentials } from '../../../protocol/entities.ts';
import { formatDuration } from '../../../protocol/helpers/format.ts';
import { generateIdentity } from '../../../protocol/identity.ts';
import { REFUSAL_HEADER } from '../../../protocol/refusals.ts';
import { errorMessage, isTlsError } from '../base/errors.ts';
import { isLoopbackHost } from '../base/network.ts';
import { Client } from '../client/client.ts';
import type { ConnectionOptions } from '../client/options.ts';
import { sendRequest } from '../client/request.ts';
import { HttpTunnel } from '../http/http-tunnel.ts';

const CHECKS = ['address', 'tls', 'clock', 'sign-in', 'wildcard-dns', 'websocket', 'round-trip'] as const;
const TIMEOUT_MS = 10_000;
const MAX_SKEW_MS = 60_000;

type CheckName = (typeof CHECKS)[number];

export interface Finding {
  check: CheckName;
  status: 'ok' | 'failed' | 'skipped';
  detail: string;
  /** On a failure. */
  fix?: string;
}

const ok = (check: CheckName, detail: string): Finding => ({ check, status: 'ok', detail });
const failed = (check: CheckName, problem: unknown, fix: string): Finding => ({
  check,
  status: 'failed',
  detail: causeOf(problem),
  fix,
});
const rootOf = (error: unknown): unknown => (error instanceof Error && error.cause) || error;
const causeOf = (error: unknown): string => errorMessage(rootOf(error)).trim();
const get = (url: string): Promise<IncomingMessage> =>
  sendRequest(url, '/', { method: 'GET', signal: AbortSignal.timeout(TIMEOUT_MS) });

/** Checks each step from this machine to a tunnel's visitor. It makes one proxy for that, and removes it. */
export async function* diagnose(options: ConnectionOptions): AsyncGenerator<Finding> {
  const left = new Set(CHECKS);
  for await (const finding of examine(options)) {
    left.delete(finding.check);
    yield finding;
  }
  for (const check of left) yield { check, status: 'skipped', detail: 'needs the checks above' };
}

async function* examine(options: ConnectionOptions): AsyncGenerator<Finding> {
  const newClient = () => new Client({ ...options, signal: AbortSignal.timeout(TIMEOUT_MS) });
  let address = '';
  let health: HealthEntity;
  try {
    const client = newClient();
    address = client.address;
    health = await client.healthcheck();
    if (health.role !== 'hub') throw new Error('That is an agent, not a hub.');
  } catch (error) {
    if (isTlsError(rootOf(error))) {
      yield ok('address', address);
      yield failed(
        'tls',
        error,
        'Give the host a valid certificate; name a private CA in NODE_EXTRA_CA_CERTS; or write http:// for a hub without TLS.',
      );
    } else {
      yield failed(
        'address',
        error,
        'Check the address ("portspan config"), that the hub\'s host has a proxied DNS record, and HTTPS_PROXY if you need one.',
      );
    }
    return;
  }
  yield ok('address', `${address}, version ${health.version}`);
  yield tlsOf(new URL(address));
  const skewMs = Math.abs(Date.now() - Date.parse(health.time));
  yield skewMs <= MAX_SKEW_MS
    ? ok('clock', "within a minute of the hub's")
    : failed('clock', `${Math.round(skewMs / 1000)} s off the hub's`, "Turn on this machine's time synchronization.");

  let proxy: ProxyWithCredentials;
  try {
    proxy = await newClient().proxies.create();
  } catch (error) {
    yield failed('sign-in', error, `Run "portspan login ${address}", with a token or invitation that allows proxies.`);
    return;
  }
  try {
    yield ok('sign-in', `as ${proxy.owner}`);
    const wildcard = await checkWildcard(proxy);
    yield wildcard;
    yield* checkTunnel(address, proxy, wildcard.status === 'ok');
  } finally {
    // A guest may not, and its proxy expires instead.
    await newClient()
      .proxies.remove(proxy.identity)
      .catch(() => {});
  }
}

function tlsOf({ protocol, hostname }: URL): Finding {
  if (protocol === 'https:') return ok('tls', 'the certificate is valid');
  if (isLoopbackHost(hostname)) return ok('tls', 'not needed on this machine');
  return failed(
    'tls',
    'tokens and traffic are sent in the clear',
    'Use https://, with --tls-cert on the hub or a TLS proxy in front of it.',
  );
}

/** A name that nobody has must reach the hub, and be refused by it. */
async function checkWildcard({ url, name }: ProxyWithCredentials): Promise<Finding> {
  const { hostname, pathname } = new URL(url);
  if (pathname !== '/') return ok('wildcard-dns', 'not needed, since tunnels are under /t/');
  const wildcard = hostname.replace(name, '*');
  try {
    const { headers, statusCode } = (await get(url.replace(name, generateIdentity()))).resume();
    if (headers[REFUSAL_HEADER]) return ok('wildcard-dns', `${wildcard} reaches the hub`);
    return failed(
      'wildcard-dns',
      `something else answered ${statusCode}`,
      `Route ${wildcard}/* to the hub, and check the hub's DOMAIN.`,
    );
  } catch (error) {
    const fix = isTlsError(rootOf(error))
      ? `Get a certificate for ${wildcard}. Cloudflare's free one covers only one level below the zone.`
      : `Add a proxied DNS record: AAAA ${wildcard} 100::`;
    return failed('wildcard-dns', error, fix);
  }
}

async function* checkTunnel(
  address: string,
  proxy: ProxyWithCredentials,
  canBeVisited: boolean,
): AsyncGenerator<Finding> {
  const expected = randomUUID();
  const server = createServer((_, response) => response.end(expected));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const tunnel = new HttpTunnel({
    address,
    name: proxy.name,
    credentials: proxy,
    target: `127.0.0.1:${(server.address() as AddressInfo).port}`,
  });
  try {
    // A tunnel would try for ever, and here the first failure is the answer.
    const problem = await new Promise<unknown>((resolve) => {
      tunnel.on('state', (state, reason) => state === 'reconnecting' && resolve(reason));
      tunnel.open().then(() => resolve(undefined), resolve);
    });
    if (problem) {
      return yield failed(
        'websocket',
        problem,
        'Allow WebSockets in the zone, and in any proxy or firewall on the way.',
      );
    }
    yield ok('websocket', 'a link is open');
    if (!canBeVisited) return;
    const startedAt = performance.now();
    const answer = await get(tunnel.url).then(text).catch(causeOf);
    yield answer === expected
      ? ok('round-trip', formatDuration(performance.now() - startedAt))
      : failed(
          'round-trip',
          `got: ${answer.slice(0, 200)}`,
          'Exempt the tunnels from any cache, Access or firewall rule in front of the hub.',
        );
  } finally {
    await tunnel.close({ force: true });
    server.close().closeAllConnections();
  }
}
