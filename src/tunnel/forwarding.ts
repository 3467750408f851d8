/** Headers on their way through the hub, in both directions. */
import { type HeaderList, headerPairs, headerValue, hopByHop } from '../../protocol/headers.ts';
import { REFUSAL_HEADER } from '../../protocol/refusals.ts';
import { visitorAddress } from '../visitor-address.ts';

/** An upstream trusts these to come from its proxy, so a visitor's own never pass. */
const PROXY_CLAIMS = /^(x[-_]forwarded[-_].*|forwarded|x[-_]real[-_]ip|true-client-ip|cf-connecting-ip)$/;

/** `keepsAuthorization` is for when that header was meant for the hub. */
export function requestHeaders(request: Request, url: URL, keepsAuthorization: boolean): HeaderList {
  const stopsHere = hopByHop(request.headers.get('connection'));
  // Cloudflare's edge replaces the visitor's Accept-Encoding.
  const acceptEncoding = request.cf?.clientAcceptEncoding;
  const headers: HeaderList = ['host', url.host];
  for (const [name, value] of request.headers) {
    if (
      name === 'host' ||
      (keepsAuthorization && name === 'authorization') ||
      stopsHere(name) ||
      PROXY_CLAIMS.test(name)
    )
      continue;
    headers.push(name, name === 'accept-encoding' && typeof acceptEncoding === 'string' ? acceptEncoding : value);
  }
  headers.push('x-forwarded-for', visitorAddress(request));
  headers.push('x-forwarded-host', url.host, 'x-forwarded-proto', url.protocol.slice(0, -1));
  return headers;
}

/** Throws on a name or value that HTTP cannot carry. */
export function responseHeaders(list: HeaderList): Headers {
  const stopsHere = hopByHop(headerValue(list, 'connection'));
  const headers = new Headers();
  for (const [name, value] of headerPairs(list)) {
    const lowerName = name.toLowerCase();
    if (!stopsHere(lowerName) && lowerName !== REFUSAL_HEADER) headers.append(name, value);
  }
  return headers;
}
