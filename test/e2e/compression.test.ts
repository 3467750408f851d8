import { readFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { TestHub } from '../support/hub.ts';
import { Relay } from '../support/relay.ts';
import { TestUpstream } from '../support/upstream.ts';
import { connect, sha256, visit } from '../support/visit.ts';

const [hub, upstream] = await Promise.all([new TestHub().start(), new TestUpstream().start()]);
const CODE = readFileSync(new URL('../../package-lock.json', import.meta.url));
const echo = upstream.route(async (request, response) => response.end(await buffer(request)));

async function farTunnel(...flags: string[]) {
  const relay = await new Relay(10).start(hub.port);
  return { relay, ...(await hub.expose(upstream.port, flags, { CONNECTION_ADDRESS: relay.url })) };
}

test('a far link carries fewer bytes both ways, over a cut too, while visitor and counters see the same', async () => {
  const { url, relay, name } = await farTunnel();
  const socket = await connect(url);
  socket.socket.send(`${CODE}`);
  expect(sha256(await socket.next())).toBe(sha256(CODE));
  expect(sha256((await visit(url + echo, { method: 'POST', body: CODE })).body)).toBe(sha256(CODE));
  for (const bytes of [relay.bytes.up, relay.bytes.down]) expect(bytes).toBeLessThan(CODE.length);
  const { traffic } = (await hub.api('GET', `/api/proxy/${name}`)).entity;
  for (const bytes of Object.values(traffic)) expect(bytes).toBeGreaterThan(2 * CODE.length);

  const cutting = upstream.route((_, response) => response.write(CODE, () => response.end(CODE, () => relay.cut())));
  expect(sha256((await visit(url + cutting)).body)).toBe(sha256(Buffer.concat([CODE, CODE])));
});

test('--no-compress turns it off both ways', async () => {
  const { url, relay } = await farTunnel('--no-compress');
  await visit(url + echo, { method: 'POST', body: CODE });
  for (const bytes of [relay.bytes.up, relay.bytes.down]) expect(bytes).toBeGreaterThan(CODE.length);
});
