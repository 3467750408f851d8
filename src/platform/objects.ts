import { env } from 'cloudflare:workers';
import { identityToHex } from '../../protocol/identity.ts';

const MAX_CACHED_IDS = 1024;
/** Deriving an object's id takes two hashes, which would show in the cost of every request. */
const objectIds = new Map<string, DurableObjectId>();

export function proxyObject(identity: string) {
  if (objectIds.size >= MAX_CACHED_IDS) objectIds.clear();
  const id = objectIds.get(identity) ?? env.PROXY.idFromName(identityToHex(identity));
  objectIds.set(identity, id);
  return env.PROXY.get(id);
}

export const registry = () => env.REGISTRY.getByName('registry');

export const secureTunnelObject = (identity: string) => env.SECURE_TUNNEL.getByName(identity);
