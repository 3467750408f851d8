/** Cases that wait out the product's own windows. They run side by side. */

import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Child } from '../support/child.ts';
import { tempDir } from '../support/cleanup.ts';
import { TestHub } from '../support/hub.ts';
import { rawLink } from '../support/raw-link.ts';
import { Relay } from '../support/relay.ts';
import { dialTcp } from '../support/tcp.ts';
import { TestUpstream } from '../support/upstream.ts';
import { connect, open, visit } from '../support/visit.ts';

const hub = await new TestHub().start();
const upstream = await new TestUpstream().start();

/** A server that takes no connections until it is told to go on. */
async function busyServer() {
  const script = `http.createServer((_, response) => response.end('free again'))
    .listen({ host: '127.0.0.1', port: 0, backlog: 1 }, function () { console.log(JSON.stringify(this.address())); })`;
  const server = new Child(process.execPath, ['-e', script]);
  const { port } = await server.record({});
  const { url } = await hub.expose(port);
  server.process.kill('SIGSTOP');
  // These fill its backlog, so the agent's attempt gets no answer.
  for (let count = 0; count < 2; count++) dialTcp(port);
  return { url, goOn: () => server.process.kill('SIGCONT') };
}

describe.concurrent('waiting', () => {
  test('an answer after 60 s arrives', async () => {
    const { url } = await hub.expose(upstream.port);
    const path = upstream.route((_, response) => void sleep(60_000).then(() => response.end('late')));
    expect((await visit(url + path)).text).toBe('late');
  });

  test('an upstream too busy to take a connection is waited for', async () => {
    const { url, goOn } = await busyServer();
    const answer = visit(url);
    await sleep(2000);
    goOn();
    expect((await answer).text).toBe('free again');
  });

  test('but not for over 10 s', async () => {
    expect((await visit((await busyServer()).url)).status).toBe(502);
  });

  test('a drain cuts off a response that does not end', async () => {
    const { agent, url } = await hub.expose(upstream.port);
    const response = await open(url + upstream.route((_, source) => source.write('part')));
    agent.process.kill('SIGINT');
    await expect(buffer(response)).rejects.toThrow();
    expect(await agent.exited).toBe(0);
  });

  test('a silent link is noticed and replaced, under the same URL', async () => {
    const relay = await new Relay().start(hub.port);
    const { agent, url } = await hub.expose(upstream.port, [], { CONNECTION_ADDRESS: relay.url });
    relay.silence();
    expect((await agent.record({ state: 'reconnecting' })).reason).toBe('the link went silent');
    await agent.record({ state: 'connected' });
    expect((await visit(url)).status).toBe(200);
  });

  test('an agent that dies in mid-response is an error for the visitor', async () => {
    const { agent, url } = await hub.expose(upstream.port);
    const response = await open(url + upstream.route((_, source) => source.write('part')));
    const { closed } = await connect(url);
    await agent.kill();
    await expect(buffer(response)).rejects.toThrow();
    expect((await closed).code).toBe(1011);
  });

  test('a visitor that is not paired within the window gets 503', async () => {
    const [unlinked, deaf] = [await hub.createProxy(), await hub.createProxy()];
    await rawLink(hub.url, deaf);
    for (const answer of await Promise.all([visit(unlinked.url), visit(deaf.url)])) {
      expect(answer.headers['portspan-error']).toBe('proxy-not-connected');
      expect(answer.json()[0].payload).toMatchObject({ code: 503, message: 'Proxy not connected' });
    }
  });

  test('a visitor that arrives while the agent restarts is served', async () => {
    const env = { PORTSPAN_HOME: tempDir() };
    const first = await hub.expose(upstream.port, [], env);
    first.agent.process.kill('SIGINT');
    await first.agent.exited;
    const waiting = visit(first.url, { method: 'POST', body: 'kept' });
    await hub.expose(upstream.port, [], env);
    expect((await waiting).json().length).toBe(4);
  });
});
