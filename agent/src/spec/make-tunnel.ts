import { HttpTunnel } from '../http/http-tunnel.ts';
import type { TunnelOptions } from '../tunnel.ts';
import type { TunnelSpec } from './tunnel-spec.ts';

/** Checks a spec, and makes its tunnel without opening it. */
export function makeTunnel(spec: TunnelSpec, options: TunnelOptions): HttpTunnel {
  return new HttpTunnel({
    ...options,
    target: String(spec.target),
    name: spec.name,
    hostHeader: spec.host_header,
    ca: spec.ca,
    insecure: spec.insecure,
    allowPublicUpstream: spec.allow_public_upstream,
  });
}
