import { UsageError } from '../errors.ts';
import { type ExposeOptions, HttpTunnel } from '../http/http-tunnel.ts';
import { type ExposeTcpOptions, TcpTunnel } from '../tcp/tcp-tunnel.ts';
import type { TunnelOptions } from '../tunnel.ts';
import type { DialOptions } from '../upstream/options.ts';
import type { TunnelSpec } from './tunnel-spec.ts';

const FOR_BOTH = [
  'target',
  'protocol',
  'name',
  'replica',
  'allow_public_upstream',
  'allow_cidr',
  'deny_cidr',
  'expires',
];
const FOR_TCP = ['secret', 'resume_timeout'];

const toCamelCase = (key: string): string => key.replace(/_(\w)/g, (_, letter: string) => letter.toUpperCase());

/** Checks a spec, and makes its tunnel without opening it. */
export function makeTunnel(spec: TunnelSpec, base: TunnelOptions & DialOptions): HttpTunnel | TcpTunnel {
  const isTcp = spec.protocol === 'tcp';
  const given = Object.entries(spec).filter(([, value]) => value !== undefined);
  // A setting for the other protocol would do nothing, which for a guard would be dangerous.
  const [misplaced] = given.find(([key]) => !FOR_BOTH.includes(key) && FOR_TCP.includes(key) !== isTcp) ?? [];
  if (misplaced) throw new UsageError(`${misplaced} is for ${isTcp ? 'http' : 'tcp'} tunnels only. Leave it out.`);
  const options: ExposeOptions & ExposeTcpOptions = {
    ...base,
    ...Object.fromEntries(given.map(([key, value]) => [toCamelCase(key), value])),
    target: String(spec.target),
    resumeTimeoutMs: spec.resume_timeout && spec.resume_timeout * 1000,
  };
  return isTcp ? new TcpTunnel(options) : new HttpTunnel(options);
}
