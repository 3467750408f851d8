import { identityToHex } from '../protocol/identity.ts';
import type { HostSettings } from './hosts.ts';
import type { Registry } from './registry/registry.ts';
import type { SecureTunnelObject } from './secure-tunnel/tunnel-object.ts';
import type { ProxyObject } from './tunnel/proxy-object.ts';

export interface Env extends HostSettings {
  PROXY: DurableObjectNamespace<ProxyObject>;
  REGISTRY: DurableObjectNamespace<Registry>;
  SECURE_TUNNEL: DurableObjectNamespace<SecureTunnelObject>;
  /** On a local hub, its state folder. */
  STATE_FILES?: Fetcher;
  /** `true` on a local hub that only a TLS proxy can reach. */
  PORTSPAN_BEHIND_PROXY?: string;
  PORTSPAN_ADMIN_TOKEN?: string;
  /** Who gets subdomains without a key: `closed`, `token` or `open`. */
  PORTSPAN_GATEWAY?: string;
  PORTSPAN_GATEWAY_TOKEN?: string;
  PORTSPAN_GUEST_BYTES?: string;
  PORTSPAN_GUEST_CONNECTIONS?: string;
  PORTSPAN_GUEST_IDLE_SECONDS?: string;
}

const MAX_CACHED_IDS = 1024;
/** Deriving an object's id takes two hashes, which would show in the cost of every request. */
const objectIds = new Map<string, DurableObjectId>();

export function proxyObject(env: Env, identity: string) {
  if (objectIds.size >= MAX_CACHED_IDS) objectIds.clear();
  const id = objectIds.get(identity) ?? env.PROXY.idFromName(identityToHex(identity));
  objectIds.set(identity, id);
  return env.PROXY.get(id);
}

export const registry = (env: Env) => env.REGISTRY.getByName('registry');

export const secureTunnelObject = (env: Env, identity: string) => env.SECURE_TUNNEL.getByName(identity);
