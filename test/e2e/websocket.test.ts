import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, test, vi } from 'vitest';
import { TestHub } from '../support/hub.ts';
import { listen } from '../support/servers.ts';
import { TestUpstream } from '../support/upstream.ts';
import { connect, dial, refusedUpgrade, sha256, visit } from '../support/visit.ts';

const hub = await new TestHub().start();
const upstream = await new TestUpstream().start();
const { url } = await hub.expose(upstream.port);

async function connectBothEnds() {
  const { path, arrived } = upstream.expectSocket();
  const visitor = await connect(url + path);
  return { visitor, far: (await arrived)[1] };
}

test("the upstream's choice of subprotocol stands", async () => {
  expect((await connect(url, { protocols: ['a', 'vite-hmr'] })).socket.protocol).toBe('vite-hmr');
});

test('the query and headers are kept, and so is a first message from the upstream', async () => {
  const { path, arrived } = upstream.expectSocket();
  const visitor = dial(`${url}${path}?token=abc`, { headers: { cookie: 'a=1', origin: 'https://elsewhere.test' } });
  const [request, far] = await arrived;
  far.send('hello');
  expect(request).toMatchObject({
    url: `${path}?token=abc`,
    headers: { cookie: 'a=1', origin: 'https://elsewhere.test' },
  });
  expect(await visitor.next()).toBe('hello');
});

test('messages keep their type, bounds and order', async () => {
  const visitor = await connect(url);
  const messages = [
    'ping',
    '',
    '\ufeffBOM €😀',
    Buffer.alloc(0),
    randomBytes(1),
    '€'.repeat(300_000),
    randomBytes(9e6),
    'end',
  ];
  for (const message of messages) visitor.socket.send(message);
  for (const message of messages) {
    const echo = await visitor.next();
    expect([typeof echo, sha256(echo)]).toEqual([typeof message, sha256(message)]);
  }
});

test.each([
  [4321, 'done', 4321],
  [1000, '€'.repeat(41), 1000],
  [undefined, undefined, 1005],
])('a close with %s passes both ways, after the last message', async (code, reason, seen) => {
  const outward = await connectBothEnds();
  outward.far.send('last');
  outward.far.close(code, reason);
  expect(await outward.visitor.next()).toBe('last');
  expect(await outward.visitor.closed).toEqual({ code: seen, reason: reason ?? '' });

  const inward = await connectBothEnds();
  const events = Promise.all([once(inward.far, 'message'), once(inward.far, 'close')]);
  inward.visitor.socket.send('last');
  inward.visitor.socket.close(code, reason);
  const [[message], [farCode, farReason]] = await events;
  expect([`${message}`, farCode, `${farReason}`]).toEqual(['last', seen, reason ?? '']);
  expect((await inward.visitor.closed).code).toBe(seen);
});

test('a dropped connection is never a clean close', async () => {
  const outward = await connectBothEnds();
  outward.far.terminate();
  expect((await outward.visitor.closed).code).toBe(1011);
  const inward = await connectBothEnds();
  inward.visitor.socket.terminate();
  expect((await once(inward.far, 'close'))[0]).toBe(1006);
});

test('a refused upgrade reaches the visitor as it was', async () => {
  const server = createServer().on('upgrade', (_, socket) => {
    socket.end('HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: Bearer\r\nContent-Length: 4\r\n\r\nnope');
  });
  const tunnel = await hub.expose(await listen(server));
  expect(await refusedUpgrade(tunnel.url)).toMatchObject({
    status: 401,
    text: 'nope',
    headers: { 'www-authenticate': 'Bearer' },
  });
});

test('a visitor that stops reading pauses the upstream', async () => {
  const { visitor, far } = await connectBothEnds();
  visitor.socket.pause();
  const message = randomBytes(1 << 20);
  let sent = 0;
  const sendNext = () => sent < 128 && far.send(message, () => ++sent && sendNext());
  sendNext();
  await vi.waitFor(async () => {
    const before = sent;
    await visit(url, { method: 'POST', body: Buffer.alloc(8 << 20) });
    expect(sent).toBe(before);
  }, 60_000);
  expect(sent).toBeLessThan(48);
  visitor.socket.resume();
  for (let count = 0; count < 128; count++) expect((await visitor.next()).equals(message)).toBe(true);
});

test('a visitor that floods an upstream which is not reading is sent away, alone', async () => {
  const bystander = await connect(url);
  const { visitor, far } = await connectBothEnds();
  far.pause();
  for (let count = 0; count < 80; count++) visitor.socket.send(Buffer.alloc(1 << 20));
  expect((await visitor.closed).code).toBe(1013);
  bystander.socket.send('fine');
  expect(await bystander.next()).toBe('fine');
});
