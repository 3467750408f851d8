/** Sends webhooks while hub, agent and app are killed at seeded moments. Resolves to what went wrong. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { tempDir } from './cleanup.ts';
import { TestHub } from './hub.ts';
import { freePort } from './servers.ts';
import { sha256, visit } from './visit.ts';

const DRAIN_TIMEOUT_MS = 120_000;

export async function inboxTrial(count: number, firstSeed: number) {
  let seed = firstSeed;
  const random = (below: number) => {
    seed = (seed * 48_271) % 2_147_483_647;
    return Math.floor((seed / 2_147_483_647) * below);
  };
  const [hub, port, env] = [await new TestHub().start(), await freePort(), { PORTSPAN_HOME: tempDir() }];
  const arrivals: { number: number; id: unknown; hash: string }[] = [];
  const app = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (body)
      arrivals.push({
        number: Number(request.url?.slice(1)),
        id: request.headers['portspan-inbox-id'],
        hash: sha256(body),
      });
    response.end();
  });
  const startApp = () => once(app.listen(port, '127.0.0.1'), 'listening');
  const startAgent = () => hub.expose(port, ['--inbox', '--host-header', 'keep', '--no-inspect'], env);
  await startApp();
  let tunnel = await startAgent();
  const kills = [
    () => hub.restart(),
    async () => {
      await tunnel.agent.kill();
      await sleep(random(500));
      tunnel = await startAgent();
    },
    async () => {
      app.close().closeAllConnections();
      await sleep(random(800));
      await startApp();
    },
  ];

  const accepted = new Map<number, string>();
  const tally = { stored: 0, kills: 0 };
  let killing: Promise<unknown> | undefined;
  for (let number = 0; accepted.size < count && number < 20 * count; number++) {
    if (!killing && random(25) === 0) {
      killing = sleep(random(20))
        .then(kills[tally.kills++ % kills.length])
        .then(() => {
          killing = undefined;
        });
    }
    const body = Buffer.alloc(random(40) === 0 ? random(3e6) : random(5000), `${number} ${seed} `);
    const { status } = await visit(`${tunnel.url}/${number}`, { method: 'POST', body }).catch(() => ({ status: 0 }));
    if (status === 200 || status === 202) accepted.set(number, sha256(body));
    else await sleep(50);
    if (status === 202) tally.stored++;
  }
  await killing;
  const held = async () => (await hub.api('GET', `/api/proxy/${tunnel.name}`)).entity.inbox_count;
  for (const endAt = Date.now() + DRAIN_TIMEOUT_MS; (await held()) > 0 && Date.now() < endAt; ) await sleep(200);
  app.close().closeAllConnections();

  const counted = arrivals.filter(({ number }) => accepted.has(number));
  const firsts = new Map(counted.toReversed().map((arrival) => [arrival.number, arrival]));
  const faults = [
    ...[...accepted.keys()].filter((number) => !firsts.has(number)).map((number) => `${number} was lost`),
    ...counted.flatMap(({ number, id, hash }, at) => [
      hash !== accepted.get(number) && `${number} was changed`,
      (!id || id !== firsts.get(number)?.id) && `${number} came again under another id`,
      number < (counted[at - 1]?.number ?? 0) && `${number} came out of order`,
    ]),
  ].filter((fault) => fault !== false);
  return { faults, accepted: accepted.size, repeats: counted.length - firsts.size, ...tally };
}
