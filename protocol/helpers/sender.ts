import ipaddr from 'ipaddr.js';

/** Who an address counts as for rate limits. One IPv6 customer has a whole /64 to choose from. */
export function senderOf(address: string): string {
  if (!ipaddr.isValid(address)) return address;
  const bytes = ipaddr.process(address).toByteArray();
  return bytes.slice(0, 8).join('.');
}

/** Under Pseudo IPv4 the edge puts a made-up address from 240.0.0.0/4 in the usual header. Only then is the other its own. */
export function addressAtEdge(headers: Pick<Headers, 'get'>): string {
  const usual = headers.get('cf-connecting-ip') ?? 'unknown';
  return (/^2(4\d|5[0-5])\./.test(usual) && headers.get('cf-connecting-ipv6')) || usual;
}
