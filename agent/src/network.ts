/** How the agent reaches a hub: name resolution, and the proxies that the environment names. */
import { type LookupAddress, lookup } from 'node:dns';
import type { Agent } from 'node:http';
import type { LookupFunction } from 'node:net';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { getProxyForUrl } from 'proxy-from-env';

const LOOPBACK: LookupAddress[] = [
  { address: '127.0.0.1', family: 4 },
  { address: '::1', family: 6 },
];

const isLocalName = (hostname: string): boolean => /(^|\.)localhost\.?$/i.test(hostname);

export const isLoopbackHost = (hostname: string): boolean =>
  isLocalName(hostname) || /^(127(\.\d+){3}|\[?::1\]?)$/.test(hostname);

/** A look-up in which `localhost` and its subdomains are both loopback addresses, as in browsers (RFC 6761). */
export function lookupWith(select: (found: LookupAddress[]) => LookupAddress[] | Error): LookupFunction {
  return (hostname, options, done) => {
    const answer = (error: Error | null, found: LookupAddress[]) => {
      const selected = error ?? select(found);
      if (selected instanceof Error) done(selected, '');
      else if (options.all) done(null, selected);
      else done(null, selected[0]?.address ?? '', selected[0]?.family);
    };
    if (isLocalName(hostname)) process.nextTick(answer, null, LOOPBACK);
    else lookup(hostname, { ...options, all: true }, answer);
  };
}

const lookupAny = lookupWith((found) => found);

/** The options that `http.request` and `ws` need to reach `url`. */
export function routeTo(url: URL): { agent?: Agent; lookup: LookupFunction } {
  // WebSockets need CONNECT, so a plain-HTTP hub elsewhere also goes through HTTPS_PROXY (RFC 6455, section 4.1).
  const asHttps = `https://${url.hostname}:${url.port || 80}`;
  const mayFallBack = url.protocol === 'http:' && !isLoopbackHost(url.hostname);
  const proxy = getProxyForUrl(url.href) || (mayFallBack && getProxyForUrl(asHttps));
  return { agent: proxy ? new HttpsProxyAgent(proxy) : undefined, lookup: lookupAny };
}
