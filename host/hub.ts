#!/usr/bin/env node
/** `npm run hub`: the hub alone, on workerd. */
import { Command, InvalidArgumentError } from 'commander';
import { isHostname, normalizeHostname } from '../protocol/identity.ts';
import { startHub } from './local-hub.ts';
import { adminTokenPath } from './state-dir.ts';

function parsePort(text: string): number {
  if (!/^\d+$/.test(text) || Number(text) > 65535) throw new InvalidArgumentError('Give a number from 0 to 65535.');
  return Number(text);
}

function parseDomain(text: string): string {
  const domain = normalizeHostname(text.trim());
  if (!isHostname(`name.${domain}`)) throw new InvalidArgumentError('Give a bare name, such as example.com.');
  return domain;
}

const flags = new Command('portspan-hub')
  .description('Run a Portspan hub on this machine.')
  .option('--port <port>', 'the port to listen on; 0 takes any', parsePort, 8787)
  .option('--host <address>', 'the address to listen on', '127.0.0.1')
  .option('--domain <domain>', 'tunnels are subdomains of this', parseDomain, 'localhost')
  .option('--state <dir>', 'where state is kept', '.portspan/hub')
  .exitOverride((error) => process.exit(error.exitCode && 2))
  .parse()
  .opts<{ port: number; host: string; domain: string; state: string }>();

try {
  const adminToken = process.env.PORTSPAN_ADMIN_TOKEN?.trim() || undefined;
  const hub = await startHub({ ...flags, stateDir: flags.state, adminToken });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.once(signal, () => hub.stop().then(() => process.exit(0)));
  }
  hub.process.stderr?.pipe(process.stderr);
  console.log(`Hub ready at ${hub.url}`);
  if (!adminToken) console.error(`The admin token is in ${adminTokenPath(flags.state)}`);
  await hub.exited;
  // A turn later, so that a signal which ended both processes is seen as that.
  setTimeout(() => {
    console.error('workerd has stopped.');
    process.exit(1);
  }, 50);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exit(1);
}
