import type { NewProxy } from '../../../protocol/entities.ts';
import { identityOfName } from '../../../protocol/identity.ts';
import { REGIONS, type Region } from '../../../protocol/regions.ts';
import { PortspanError, UsageError } from '../base/errors.ts';
import type { Bridge } from '../bridge/bridge.ts';
import type { Client } from '../client/client.ts';
import { hasStatus } from '../client/request.ts';
import type { ProxyAccess, ProxySlot } from '../home/saved-proxies.ts';

/** Starts a bridge on the proxy that it had last time, or else on one that the hub makes now. */
export async function startOnProxy(
  bridge: Bridge,
  client: Client,
  slot: ProxySlot,
  { name, region }: Pick<NewProxy, 'name' | 'region'>,
): Promise<ProxyAccess> {
  const saved = slot.load();
  if (saved) {
    try {
      await bridge.start(client.address, saved);
      return saved;
    } catch (error) {
      if (!hasStatus(error, 403, 404, 429)) throw error;
      if (error instanceof PortspanError && error.code === 'traffic-limit-exceeded') throw error;
    }
  }
  // Found out first, since a proxy that cannot be remembered would be left behind.
  slot.checkWritable();
  const proxy = await claim(client, name ?? saved?.name, region).catch((error) => {
    // The old URL was only a preference, and someone else has it now.
    if (name === undefined && saved && hasStatus(error, 409)) return claim(client, undefined, region);
    throw error;
  });
  slot.save(proxy);
  await bridge.start(client.address, proxy);
  return proxy;
}

/** Creates the proxy, or gets credentials for it if it exists and is ours. */
async function claim(client: Client, name: string | undefined, region?: Region): Promise<ProxyAccess> {
  try {
    return await client.proxies.create({ ...(name?.includes('.') ? { hostname: name } : { name }), region });
  } catch (taken) {
    // A hub from before regions refuses the field.
    if (region && hasStatus(taken, 400)) return claim(client, name);
    if (name === undefined || !hasStatus(taken, 409)) throw taken;
    const proxy = await client.proxies.addCredentials(identityOfName(name)).catch((error) => {
      throw hasStatus(error, 401, 403, 404) ? taken : error;
    });
    if (proxy.name !== name) throw taken;
    return proxy;
  }
}

export function parseRegion(text: string): Region {
  const region = REGIONS.find((known) => known === text.trim().toLowerCase());
  if (!region) throw new UsageError(`"${text}" is no region. Choose one of ${REGIONS.join(', ')}.`);
  return region;
}
