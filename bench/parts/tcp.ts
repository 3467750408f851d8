import { TestHub } from '../../test/support/hub.ts';
import { Relay } from '../../test/support/relay.ts';
import { hasSshd } from '../../test/support/sshd.ts';
import { dialTcp, echoOf, serveEcho, tcpTunnel } from '../../test/support/tcp.ts';
import { startUpstream, throughSsh } from '../contenders.ts';
import { inTurns, median, transfer, wrk } from '../measure.ts';
import { printTable, printTarget, ratio } from '../report.ts';

const CUTS = 20;

/** Milliseconds from cutting one end's links to the echo of a byte sent at that moment. */
async function pauses(hub: TestHub, end: 'agentEnv' | 'visitorEnv'): Promise<number[]> {
  const relay = await new Relay().start(hub.port);
  const socket = dialTcp((await tcpTunnel(hub, await serveEcho(), { [end]: { CONNECTION_ADDRESS: relay.url } })).port);
  await echoOf(socket, 'x');
  const times: number[] = [];
  while (times.length < CUTS) {
    const cutAt = performance.now();
    relay.cut();
    await echoOf(socket, 'x');
    times.push(performance.now() - cutAt);
  }
  return times;
}

/** Raw TCP beside OpenSSH. HTTP is only the load: neither tunnel looks at it. */
export async function tcp(): Promise<void> {
  const upstream = await startUpstream();
  const hub = await new TestHub().start();
  const ports = [(await tcpTunnel(hub, upstream)).port, ...(hasSshd ? [await throughSsh(upstream)] : [])];
  const urls = ports.map((port) => `http://127.0.0.1:${port}`);
  for (const url of urls) await transfer(url, 'download', 512);
  const speeds = await inTurns(urls, (url) => transfer(url, 'download', 512));
  const roundTrips = await inTurns(urls, async (url) => (await wrk(url, 1, 2)).p50);
  printTable(
    ['', 'MB/s', 'round trip, ms'],
    ['Portspan', 'OpenSSH -R'].map((name, at) => [name, speeds[at], roundTrips[at]]),
  );
  if (hasSshd) printTarget("throughput, share of OpenSSH's", ratio(speeds[0], speeds[1]), 'at least', 0.4);
  for (const [name, end] of [
    ['agent', 'agentEnv'],
    ['visitor', 'visitorEnv'],
  ] as const) {
    const times = await pauses(hub, end);
    printTarget(
      `longest pause in ${CUTS} cuts at the ${name} (median ${Math.round(median(times))}), ms`,
      Math.max(...times),
      'at most',
      1000,
    );
  }
}
