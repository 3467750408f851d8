/** `npm run deploy`: a guided `wrangler deploy`. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline/promises';
import { Command, Option } from 'commander';
import { readStored, writeStored } from '../../agent/src/home/files.ts';
import { parseDomain } from '../flags.ts';
import { packageRoot } from '../local-hub.ts';
import { adminTokenPath, prepareStateDir, storedAdminToken } from '../state-dir.ts';
import { type DeploySettings, planDeployment } from './plan.ts';
import { Wrangler } from './wrangler.ts';

interface Flags {
  domain?: string;
  workersDev?: boolean;
  hubHost?: string;
  allowHostname?: string[];
  name: string;
  state: string;
  newToken?: boolean;
  dryRun?: boolean;
  yes?: boolean;
  check: boolean;
}

const flags = new Command('npm run deploy --')
  .description('Deploy the hub to your Cloudflare account. Answers are remembered for the next time.')
  .option('--domain <domain>', 'tunnels become subdomains of this', parseDomain)
  .addOption(new Option('--workers-dev', 'use no domain: tunnels are under /t/NAME/').conflicts(['domain', 'hubHost']))
  .option('--hub-host <hostname>', 'where the API and console answer (default: the domain)', parseDomain)
  .option('--allow-hostname <hostnames...>', 'custom hostnames that keys may use')
  .option('--name <name>', "the Worker's name", 'portspan')
  .option('--state <dir>', 'where the answers and the admin token are kept', join(packageRoot, '.portspan/deploy'))
  .option('--new-token', "replace the hub's admin token with the one kept here, or a new one")
  .option('--dry-run', 'show the plan and check the bundle; change nothing')
  .option('--yes', 'accept the warnings')
  .option('--no-check', 'do not run "portspan doctor" afterwards')
  .exitOverride((error) => process.exit(error.exitCode && 2))
  .parse()
  .opts<Flags>();

async function ask(question: string, withoutTerminal: string): Promise<string> {
  if (!process.stdin.isTTY) throw new Error(withoutTerminal);
  using terminal = createInterface({ input: process.stdin, output: process.stdout });
  return (await terminal.question(question)).trim();
}

async function chooseSettings(saved: DeploySettings | undefined): Promise<DeploySettings> {
  let domain = flags.workersDev ? undefined : (flags.domain ?? saved?.domain);
  if (!domain && !flags.workersDev && !saved) {
    const typed = await ask(
      'A domain in your Cloudflare account, or nothing for workers.dev: ',
      'Give --domain example.com, or --workers-dev.',
    );
    domain = typed ? parseDomain(typed) : undefined;
  }
  const hubHost = flags.hubHost ?? (domain === saved?.domain ? saved?.hubHost : undefined);
  return { version: 1, name: flags.name, domain, hubHost, hostnames: flags.allowHostname ?? saved?.hostnames ?? [] };
}

async function deploy(): Promise<void> {
  if (!/^[a-z0-9][a-z0-9-]{0,62}$/.test(flags.name)) {
    throw new Error("A Worker's name has small letters, digits and hyphens.");
  }
  const folder = join(flags.state, flags.name);
  const settingsPath = join(folder, 'settings.json');
  const saved = readStored<DeploySettings>(settingsPath, 1);
  const settings = await chooseSettings(saved);
  const plan = planDeployment(settings);
  console.log(
    `Routes: ${plan.config.routes.map(({ pattern }) => pattern).join(', ') || 'workers.dev, with tunnels under /t/NAME/'}`,
  );
  for (const warning of plan.warnings) console.log(`Warning: ${warning}`);
  using wrangler = new Wrangler(plan);
  if (flags.dryRun) {
    wrangler.deploy({ dryRun: true });
    console.log([...plan.dnsAdvice, 'That was a dry run, and changed nothing.'].join('\n'));
    return;
  }

  const isAgreed = flags.yes || plan.warnings.length === 0 || JSON.stringify(settings) === JSON.stringify(saved);
  if (!isAgreed && !/^y/i.test(await ask('Go on? [y/N] ', 'Add --yes to accept these warnings.'))) {
    throw new Error('Nothing was deployed.');
  }
  const needsToken = flags.newToken || !wrangler.hasAdminToken();
  prepareStateDir(folder);
  // On disk before it is sent, so that a deploy which fails halfway cannot lose it.
  const adminToken = needsToken || existsSync(adminTokenPath(folder)) ? storedAdminToken(folder) : undefined;
  const workersDevAddress = wrangler.deploy({ adminToken: needsToken ? adminToken : undefined });
  writeStored(settingsPath, settings);

  const address = settings.domain ? `https://${settings.hubHost ?? settings.domain}` : (workersDevAddress ?? 'ADDRESS');
  console.log(
    [
      '',
      ...plan.dnsAdvice,
      adminToken ? `The admin token is in ${adminTokenPath(folder)}` : 'The hub keeps the admin token that it had.',
    ].join('\n'),
  );
  console.log(
    `\nThen, on any machine:\n  npx ${address}/agent.tgz login ${address}\n  npx ${address}/agent.tgz http 3000\n`,
  );
  if (!flags.check) return;
  const env = { ...process.env, CONNECTION_ADDRESS: address, CONNECTION_TOKEN: adminToken };
  const { status } = spawnSync(process.execPath, [join(packageRoot, 'agent/dist/cli.js'), 'doctor'], {
    env,
    stdio: 'inherit',
  });
  if (status !== 0) {
    console.log(
      '\nThe hub is deployed, but does not work yet. New DNS records can take minutes; run this again to check.',
    );
  }
}

await deploy().catch((error: Error) => {
  console.error(error.message);
  process.exitCode = 1;
});
