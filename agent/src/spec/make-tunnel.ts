import { UsageError } from '../errors.ts';
import { HttpTunnel } from '../http/http-tunnel.ts';
import { TcpTunnel } from '../tcp/tcp-tunnel.ts';
import type { TunnelOptions } from '../tunnel.ts';
import type { TunnelSpec } from './tunnel-spec.ts';

/** A setting for the other protocol would do nothing, which for a guard would be dangerous. */
const ONLY_FOR: Record<'http' | 'tcp', (keyof TunnelSpec)[]> = {
  http: ['host_header', 'ca', 'insecure'],
  tcp: ['secret', 'resume_timeout'],
};

/** Checks a spec, and makes its tunnel without opening it. */
export function makeTunnel(spec: TunnelSpec, options: TunnelOptions): HttpTunnel | TcpTunnel {
  const other = spec.protocol === 'tcp' ? 'http' : 'tcp';
  const misplaced = ONLY_FOR[other].find((key) => spec[key] !== undefined);
  if (misplaced) throw new UsageError(`${misplaced} is for ${other} tunnels only. Leave it out.`);
  const common = {
    ...options,
    target: String(spec.target),
    name: spec.name,
    replica: spec.replica,
    allowPublicUpstream: spec.allow_public_upstream,
  };
  if (spec.protocol === 'tcp') {
    return new TcpTunnel({
      ...common,
      secret: spec.secret,
      resumeTimeoutMs: spec.resume_timeout && spec.resume_timeout * 1000,
    });
  }
  return new HttpTunnel({ ...common, hostHeader: spec.host_header, ca: spec.ca, insecure: spec.insecure });
}
