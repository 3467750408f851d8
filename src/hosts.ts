import { identityOfName, normalizeHostname } from '../protocol/identity.ts';

export interface HostSettings {
  DOMAIN?: string;
  HUB_HOST?: string;
  PORTSPAN_HOSTNAMES?: string;
}

export type Destination =
  | { to: 'hub' }
  | { to: 'link' | 'connect'; identity: string }
  | { to: 'upstream'; identity: string; name: string; target: string };

const IP_LITERAL = /^(\d+\.\d+\.\d+\.\d+|\[.*\])$/;
const LINK_PATH = /^\/api\/(link|connect)\/([a-z0-9]{1,12})\/?$/;

const domainOf = (settings: HostSettings): string => normalizeHostname(settings.DOMAIN || 'localhost');

function isHubHost(hostname: string, settings: HostSettings): boolean {
  const own = settings.HUB_HOST ? normalizeHostname(settings.HUB_HOST) : domainOf(settings);
  return hostname === own || hostname === 'localhost' || IP_LITERAL.test(hostname);
}

/** Where a request goes. A pure function of its URL, so that no request needs a look-up. */
export function destinationOf(url: URL, settings: HostSettings): Destination {
  const hostname = normalizeHostname(url.hostname);
  if (isHubHost(hostname, settings)) {
    const [, kind, identity] = LINK_PATH.exec(url.pathname) ?? [];
    return identity ? { to: kind === 'link' ? 'link' : 'connect', identity } : { to: 'hub' };
  }
  const suffix = `.${domainOf(settings)}`;
  const label = hostname.endsWith(suffix) ? hostname.slice(0, -suffix.length) : undefined;
  const name = label && !label.includes('.') ? label : hostname;
  // From `href`, since `search` hides a lone question mark.
  return { to: 'upstream', identity: identityOfName(name), name, target: url.href.slice(url.origin.length) };
}

/** A proxy's address, with the scheme and port that the hub itself was reached on. */
export function publicUrl(name: string, hubUrl: URL, settings: HostSettings): string {
  const hostname = name.includes('.') ? name : `${name}.${domainOf(settings)}`;
  return `${hubUrl.protocol}//${hostname}${hubUrl.port && `:${hubUrl.port}`}`;
}

/** Whether the admin has listed a custom hostname, itself or as `*.parent`, and requests for it would reach its proxy. */
export function isHostnameAllowed(hostname: string, settings: HostSettings): boolean {
  const listed = settings.PORTSPAN_HOSTNAMES?.split(/[\s,]+/).map(normalizeHostname) ?? [];
  const url = URL.parse(`http://${hostname}`);
  const destination = url && destinationOf(url, settings);
  const isOwn = destination?.to === 'upstream' && destination.name === hostname;
  return isOwn && (listed.includes(hostname) || listed.includes(hostname.replace(/^[^.]+/, '*')));
}
