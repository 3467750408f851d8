/** The real wrangler, against a loopback stand-in for Cloudflare's API. This shows what is sent, not that Cloudflare takes it. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { planDeployment } from '../../host/deploy/plan.ts';
import { packageRoot } from '../../host/local-hub.ts';
import { Child } from '../support/child.ts';
import { tempDir } from '../support/cleanup.ts';
import { serveHttp } from '../support/servers.ts';

async function standIn() {
  const account = {
    uploads: [] as {
      bindings: { name: string; type: string; text?: string }[];
      keep_bindings?: string[];
      migrations?: object;
    }[],
    routes: '',
    isDown: false,
  };
  const port = await serveHttp(async (request, response) => {
    const body = await buffer(request);
    const call = `${request.method} ${request.url?.split('?')[0]}`;
    const exists = account.uploads.length > 0;
    const reply = (result: unknown, status = 200, code = 10007) =>
      response
        .writeHead(status)
        .end(
          JSON.stringify({ success: status === 200, result, errors: status === 200 ? [] : [{ code, message: 'no' }] }),
        );
    if (account.isDown) return reply(null, 403, 10000);
    if (/^(PUT .*\/scripts\/portspan|POST .*\/versions)$/.test(call)) {
      const form = await new Response(body, {
        headers: { 'content-type': request.headers['content-type'] ?? '' },
      }).formData();
      account.uploads.push(JSON.parse(String(form.get('metadata'))));
      return reply({ id: 'portspan', resources: { script: {} } });
    }
    if (/^PUT .*routes$/.test(call)) account.routes = `${body}`;
    if (/secrets$/.test(call)) {
      return exists ? reply([{ name: 'PORTSPAN_ADMIN_TOKEN', type: 'secret_text' }]) : reply(null, 404);
    }
    if (/^GET .*\/services\/portspan/.test(call)) {
      return exists
        ? reply({ default_environment: { environment: 'production', script: { migration_tag: 'v1' } } })
        : reply(null, 404);
    }
    if (/zones$/.test(call)) return reply([{ id: 'zone' }]);
    reply(/(routes|domains|records)$/.test(call) ? [] : { subdomain: 'team', enabled: true, deployments: [] });
  });
  const env = {
    CLOUDFLARE_API_BASE_URL: `http://127.0.0.1:${port}`,
    CLOUDFLARE_API_TOKEN: 'x',
    CLOUDFLARE_ACCOUNT_ID: 'a',
    CLOUDFLARE_CF_FETCH_ENABLED: 'false',
    WRANGLER_HIDE_BANNER: 'true',
    XDG_CONFIG_HOME: tempDir(),
  };
  const deploy = (state: string, flags: string) =>
    new Child(
      process.execPath,
      [join(packageRoot, 'host/deploy/main.ts'), '--no-check', '--state', state, ...flags.split(' ').filter(Boolean)],
      { env },
    ).finished();
  return { account, deploy };
}

test('a dry run shows the routes, warnings and DNS record, and changes nothing', async () => {
  const [{ account, deploy }, state] = [await standIn(), tempDir()];
  const { code, stdout } = await deploy(state, '--domain https://T.example.com/ --dry-run');
  expect([code, account.uploads, readdirSync(state)]).toEqual([0, [], []]);
  expect(stdout).toMatch(
    /\*\.t\.example\.com\/\*, t\.example\.com\/\*.*captures every.*needs a paid one.*AAAA {2}\*\.t {2}100::/s,
  );
});

test('the token is made once and sent as a secret; later runs, from any machine, keep it and the data', async () => {
  const [{ account, deploy }, state] = [await standIn(), tempDir()];
  expect((await deploy(state, '--domain example.com')).stderr).toContain('Add --yes');
  const first = await deploy(state, '--domain example.com --yes');
  expect(first).toMatchObject({ code: 0 });
  const token = readFileSync(join(state, 'portspan/admin-token'), 'utf8').trim();
  expect(account.uploads[0].bindings).toContainEqual({
    name: 'PORTSPAN_ADMIN_TOKEN',
    type: 'secret_text',
    text: token,
  });
  expect(JSON.parse(account.routes)).toMatchObject([{ pattern: '*.example.com/*' }, { pattern: 'example.com/*' }]);
  expect(first.stdout + first.stderr).not.toContain(token);

  expect(await deploy(state, '')).toMatchObject({ code: 0 });
  await deploy(tempDir(), '--domain example.com --yes');
  expect(account.uploads).toHaveLength(3);
  for (const { bindings, migrations } of account.uploads.slice(1)) {
    expect([bindings.filter(({ type }) => type === 'secret_text'), migrations]).toEqual([[], undefined]);
    expect(bindings).toContainEqual({ name: 'DOMAIN', type: 'plain_text', text: 'example.com' });
  }
});

test('on workers.dev it prints that address, and with no account it stops before a token is made', async () => {
  const [{ account, deploy }, state] = [await standIn(), tempDir()];
  account.isDown = true;
  expect([(await deploy(state, '--workers-dev')).stderr, readdirSync(state)]).toEqual([
    expect.stringContaining('wrangler login'),
    [],
  ]);
  account.isDown = false;
  expect((await deploy(state, '--workers-dev')).stdout).toContain(
    'npx https://portspan.team.workers.dev/agent.tgz http 3000',
  );
});

test('a hub host under the wildcard leaves the apex alone, and a two-part suffix is no deeper name', () => {
  const plan = planDeployment({
    version: 1,
    name: 'portspan',
    domain: 'example.co.uk',
    hubHost: 'hub.example.co.uk',
    hostnames: [],
  });
  expect([plan.config.routes, plan.warnings.length, plan.dnsAdvice.length]).toEqual([
    [{ pattern: '*.example.co.uk/*', zone_name: 'example.co.uk' }],
    1,
    1,
  ]);
});
