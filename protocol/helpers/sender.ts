import ipaddr from 'ipaddr.js';

/** Who an address counts as for rate limits. One IPv6 customer has a whole /64 to choose from. */
export function senderOf(address: string): string {
  if (!ipaddr.isValid(address)) return address;
  const bytes = ipaddr.process(address).toByteArray();
  return bytes.slice(0, 8).join('.');
}
