/** The limits of docs/limits.md, from just under and from over. Those that other files reach are left to them. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { Agent } from 'node:http';
import { expect, test } from 'vitest';
import { linkPath } from '../../protocol/link/handshake.ts';
import { MAX_STREAMS, MAX_TCP_STREAMS, MiB } from '../../protocol/link/limits.ts';
import { generateSecret } from '../../protocol/secrets.ts';
import { MAX_POOL_SIZE } from '../../src/tunnel/pool.ts';
import { ADMIN_TOKEN, portspan, TestHub } from '../support/hub.ts';
import { hubWithProxies } from '../support/many-proxies.ts';
import { linkOptions, rawLink } from '../support/raw-link.ts';
import { dialTcp, echoOf, readToEnd, serveEcho, tcpTunnel } from '../support/tcp.ts';
import { TestUpstream } from '../support/upstream.ts';
import { connect, open, refusedUpgrade, sha256, visit } from '../support/visit.ts';

const hub = await new TestHub().start();
const upstream = await new TestUpstream().start();
const { url } = await hub.expose(upstream.port);
const times = <Result>(count: number, make: (number: number) => Result) =>
  Array.from({ length: count }, (_, number) => make(number));
const tally = (values: unknown[]) =>
  Object.fromEntries([...Map.groupBy(values, String)].map(([value, all]) => [value, all.length]));

test('streams on a bridge: the rest wait, and are served as those end', async () => {
  const held: ServerResponse[] = [];
  const path = upstream.route((_, response) => held.push(response) && response.write('.'));
  for (let opened = 0; opened < MAX_STREAMS; opened += 128) await Promise.all(times(128, () => open(url + path)));
  expect((await visit(url)).status).toBe(503);
  const waiting = times(20, () => visit(url));
  for (const response of held) response.end();
  expect(tally((await Promise.all(waiting)).map(({ status }) => status))).toEqual({ 200: 20 });
});

test('the pool: far more visitors than it holds are all answered, and the proxy works afterwards', async () => {
  const proxy = await hub.createProxy();
  const agent = new Agent({ maxSockets: MAX_POOL_SIZE + 500 });
  const answers = await Promise.all(times(MAX_POOL_SIZE + 500, () => visit(proxy.url, { agent })));
  expect(tally(answers.map(({ status }) => status))).toEqual({ 503: MAX_POOL_SIZE + 500 });
  expect((await visit((await hub.expose(upstream.port, ['--name', proxy.name])).url)).status).toBe(200);
});

test('bridges and credentials of a proxy', async () => {
  const proxy = await hub.createProxy();
  for (let count = 0; count < 32; count++) await rawLink(hub.url, proxy, generateSecret(), { replica: true });
  expect((await refusedUpgrade(hub.url + linkPath(proxy.identity), linkOptions(proxy))).text).toContain(
    'all the agents',
  );

  const other = await hub.createProxy();
  await Promise.all(times(31, () => hub.api('POST', `/api/proxy/${other.identity}/credential`)));
  await rawLink(hub.url, other);
  await hub.api('POST', `/api/proxy/${other.identity}/credential`);
  expect((await refusedUpgrade(hub.url + linkPath(other.identity), linkOptions(other))).status).toBe(403);
});

test('TCP connections', async () => {
  const { port } = await tcpTunnel(hub, await serveEcho());
  for (let opened = 0; opened < MAX_TCP_STREAMS; opened += 32) {
    await Promise.all(times(32, () => echoOf(dialTcp(port), 'x')));
  }
  await expect(readToEnd(dialTcp(port))).rejects.toThrow();
});

test('heads', async () => {
  const filler = (bytes: number) => Object.fromEntries(times(20, (number) => [`x-${number}`, 'x'.repeat(bytes / 20)]));
  const answering = (bytes: number) =>
    url + upstream.route((_, response) => response.writeHead(200, filler(bytes)).end());
  expect([(await visit(answering(120_000))).status, (await visit(answering(1_000_000))).status]).toEqual([200, 502]);
  const path = upstream.route((_, response) => response.end());
  expect([
    (await visit(url + path, { headers: filler(120_000) })).status,
    (await visit(url + path, { headers: filler(300_000) })).status,
  ]).toEqual([200, 431]);
});

test('a WebSocket message, each way', async () => {
  const visitor = await connect(url);
  const message = randomBytes(32 * MiB - 1024);
  visitor.socket.send(message);
  expect(sha256(await visitor.next())).toBe(sha256(message));
  visitor.socket.send(Buffer.alloc(40 * MiB));
  expect((await visitor.closed).code).not.toBe(1000);

  const { path, arrived } = upstream.expectSocket();
  const other = await connect(url + path);
  const [, far] = await arrived;
  far.send(Buffer.alloc(40 * MiB));
  expect((await once(far, 'close'))[0]).toBe(1009);
  expect((await other.closed).code).not.toBe(1000);
});

test('request bodies, invitations, access keys and followers', async () => {
  const padded = (bytes: number) => hub.api('POST', '/api/proxy', { body: '{}'.padEnd(bytes) });
  expect([(await padded(65_000)).status, (await padded(200_000)).status]).toEqual([200, 413]);
  const statuses = async (count: number, path: string, body: object) =>
    tally((await Promise.all(times(count, () => hub.api('POST', path, { body })))).map(({ status }) => status));
  expect(await statuses(150, '/api/engine/invitation', { permissions: ['PROXY'] })).toEqual({ 200: 100, 409: 50 });
  expect(await statuses(50, '/api/engine/access-key', {})).toEqual({ 200: 20, 429: 30 });
  const followers = [];
  while (followers.length < 100) {
    followers.push(
      await open(`${hub.url}/api/event?follow=true&last=0`, { headers: { authorization: `Bearer ${ADMIN_TOKEN}` } }),
    );
  }
  expect(tally(followers.map(({ statusCode }) => statusCode))).toEqual({ 200: 64, 429: 36 });
});

test('a buffered list', async () => {
  const large = await hubWithProxies(50_001);
  expect((await large.api('GET', '/api/proxy?continue-from=2')).entities).toHaveLength(50_000);
  expect((await large.api('GET', '/api/proxy')).text).toContain('stream=true');
  expect((await portspan(['proxy', 'list', '--json'], large.env).finished()).records).toHaveLength(50_001);
});
