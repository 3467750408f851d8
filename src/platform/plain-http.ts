import { env } from 'cloudflare:workers';
import { refuse, wantsPage } from './refuse.ts';
import { isBehindProxy } from './visitor-address.ts';

/** Whether an edge or a TLS proxy, which could have taken the request over HTTPS, took it in the clear. */
function isPlain(request: Request): boolean {
  if (!request.url.startsWith('http:')) return false;
  return isBehindProxy ? request.headers.has('x-forwarded-for') : !env.STATE_FILES && request.headers.has('cf-ray');
}

/** For whatever takes credentials. A program is not redirected, since it would go on sending them in the clear first. */
export function refuseIfPlain(request: Request): Response | undefined {
  if (!isPlain(request)) return undefined;
  if (request.method !== 'GET' || !wantsPage(request)) {
    return refuse(request, 'https-required');
  }
  const location = Object.assign(new URL(request.url), { protocol: 'https:', port: '' }).href;
  return new Response(null, { status: 308, headers: { location } });
}
