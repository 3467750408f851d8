/** The hub's own cookies on a tunnel's host. `__Host-` keeps a sibling subdomain from setting them, and needs HTTPS. */
const OURS = /^[\s=]*(__Host-)?portspan-(session-\d+|visit)\s*=/i;

const fullName = (request: Request, name: string): string =>
  `${request.url.startsWith('https:') ? '__Host-' : ''}portspan-${name}`;

export const isOurCookie = (text: string): boolean => OURS.test(text);

/** Nothing if no other is left. */
export const withoutOurCookies = (header: string): string | undefined =>
  header.includes('portspan-')
    ? header
        .split(';')
        .filter((pair) => !isOurCookie(pair))
        .join(';')
        .trim() || undefined
    : header;

export function readCookie(request: Request, name: string): string | undefined {
  const start = `${fullName(request, name)}=`;
  return request.headers
    .get('cookie')
    ?.split(/[;,] */)
    .find((pair) => pair.startsWith(start))
    ?.slice(start.length);
}

export const cookieFor = (request: Request, name: string, value: string, seconds: number): string =>
  `${fullName(request, name)}=${value}; Path=/; Max-Age=${seconds}; HttpOnly; SameSite=Lax${request.url.startsWith('https:') ? '; Secure' : ''}`;
