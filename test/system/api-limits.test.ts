import { expect, test } from 'vitest';
import { hubWithProxies, hubWithRows, withNumbers } from '../support/filled-hub.ts';
import { ADMIN_TOKEN, portspan, TestHub } from '../support/hub.ts';
import { tally, times } from '../support/many.ts';
import { open } from '../support/visit.ts';

const hub = await new TestHub().start();

async function statuses(count: number, path: string, body: object, { on = hub, token = ADMIN_TOKEN } = {}) {
  const answers = await Promise.all(times(count, () => on.api('POST', path, { body, token })));
  return tally(answers.map(({ status }) => status));
}

test('request bodies, invitations, access keys and followers', async () => {
  const padded = (bytes: number) => hub.api('POST', '/api/proxy', { body: '{}'.padEnd(bytes) });
  expect([(await padded(65_000)).status, (await padded(200_000)).status]).toEqual([200, 413]);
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

test('the life of a token and of an invitation', async () => {
  const month = 30 * 86_400;
  for (const [path, body] of [
    ['/api/auth/token', {}],
    ['/api/engine/invitation', { permissions: ['PROXY'] }],
  ] as const) {
    const on = await new TestHub().start();
    expect(await statuses(1, path, { ...body, expires_in: month }, { on })).toEqual({ 200: 1 });
    expect(await statuses(1, path, { ...body, expires_in: month + 1 }, { on })).toEqual({ 400: 1 });
  }
});

test("a hub's proxies, and its guests'", async () => {
  const full = await hubWithRows('UPDATE owners SET proxies = 999999');
  expect(await statuses(8, '/api/proxy', {}, { on: full })).toEqual({ 200: 1, 429: 7 });
  const popular = await hubWithRows("INSERT INTO owners (owner, proxies) VALUES ('@guest', 999)", {
    variables: { PORTSPAN_GATEWAY: 'open' },
  });
  expect(await statuses(8, '/api/proxy', {}, { on: popular, token: '' })).toEqual({ 200: 1, 429: 7 });
});

test('open secure tunnels', async () => {
  const on = await hubWithRows(`${withNumbers(1, 499)} INSERT INTO secure_tunnels (identity, owner, ends_at, details)
    SELECT n, '@admin', ${Date.now() + 3600_000}, '{}' FROM numbers`);
  expect(await statuses(8, '/api/secure-tunnel', {}, { on })).toEqual({ 200: 1, 429: 7 });
});

test('events, by count and by age', async () => {
  const withEvents = (time: number) =>
    hubWithRows(`${withNumbers(2, 10_000)} INSERT INTO events SELECT n, ${time}, 'old', '', '@admin', '' FROM numbers`);
  const indexes = async (on: TestHub) =>
    (await on.api('GET', '/api/event')).entities.map(({ index }: { index: number }) => index);
  const recent = await withEvents(Date.now() - 29 * 86_400_000);
  expect(await indexes(recent)).toEqual(times(10_000, (number) => number + 1));
  await statuses(50, '/api/proxy', {}, { on: recent });
  expect(await indexes(recent)).toEqual(times(10_000, (number) => number + 51));
  expect(await indexes(await withEvents(Date.now() - 31 * 86_400_000))).toEqual([1]);
});
