import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Portspan works</title>
<link rel="icon" href="data:,">
<body style="color-scheme: light dark; font: 16px/1.55 system-ui, sans-serif; max-width: 32rem; margin: 22vh auto; padding: 0 1.5rem">
<h1>Portspan works</h1>
<p>This page came through a hub and an agent, both on your machine.
<p>To expose a server of your own, run <code>npm start -- 3000</code> with its port.
</html>`;

/** Serves the demo page on a free loopback port, and resolves to that port. */
export async function serveDemo(): Promise<number> {
  const server = createServer((_, response) => response.setHeader('content-type', 'text/html').end(PAGE));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}
