import { identityToHex } from '../protocol/identity.ts';
import type { Registry } from './registry/registry.ts';
import type { SecureTunnelObject } from './secure-tunnel/tunnel-object.ts';
import type { ProxyObject } from './tunnel/proxy-object.ts';

export interface Env {
  PROXY: DurableObjectNamespace<ProxyObject>;
  REGISTRY: DurableObjectNamespace<Registry>;
  SECURE_TUNNEL: DurableObjectNamespace<SecureTunnelObject>;
  /** Tunnels are subdomains of this. */
  DOMAIN?: string;
  /** Where the API answers, if not on DOMAIN itself. */
  HUB_HOST?: string;
  /** The custom hostnames that keys may use, with commas between. */
  PORTSPAN_HOSTNAMES?: string;
  PORTSPAN_ADMIN_TOKEN?: string;
  /** Who gets subdomains without a key: `closed`, `token` or `open`. */
  PORTSPAN_GATEWAY?: string;
  PORTSPAN_GATEWAY_TOKEN?: string;
  PORTSPAN_GUEST_BYTES?: string;
  PORTSPAN_GUEST_CONNECTIONS?: string;
  PORTSPAN_GUEST_IDLE_SECONDS?: string;
}

export const proxyObject = (env: Env, identity: string) => env.PROXY.getByName(identityToHex(identity));

export const registry = (env: Env) => env.REGISTRY.getByName('registry');

export const secureTunnelObject = (env: Env, identity: string) => env.SECURE_TUNNEL.getByName(identity);
