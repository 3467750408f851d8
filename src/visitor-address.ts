/** The address that a request came from, by the one source that its sender cannot forge. */
export function visitorAddress(request: Request): string {
  // Bare workerd gives the peer as ADDRESS:PORT. On Cloudflare there is no such field, and the edge sets the header.
  const peer = request.cf?.clientIp;
  if (typeof peer !== 'string') return request.headers.get('cf-connecting-ip') ?? 'unknown';
  return peer.replace(/:\d+$/, '').replace(/^\[(?:::ffff:(?=\d+\.))?(.*)\]$/, '$1');
}
