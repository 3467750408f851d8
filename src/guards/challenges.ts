/** A browser keeps a password for an origin and a realm. Tunnels under /t/NAME/ share the origin, so each gets realms of its own. */

/** A comma outside quotes, before a word that is no parameter's name. */
const NEXT_CHALLENGE = /"(?:[^"\\]|\\.)*"|,\s*(?=[\w!#$%&'*+.^`|~-]+(?:\s+[^=\s]|\s*,|\s*$))/g;
/** Browsers answer these by themselves too, and their realm cannot be changed. */
const UNCONFINABLE = /^(digest|ntlm|negotiate)\b/i;

export const isBrowser = (request: Request): boolean => request.headers.get('user-agent')?.includes('Mozilla') ?? false;

export const realmOf = (realm: string, prefix: string | undefined): string => (prefix ? `${prefix}/ ${realm}` : realm);

export function confineChallenges(header: string, prefix: string, forBrowser: boolean): string | undefined {
  const challenges = header.replace(NEXT_CHALLENGE, (found) => (found.startsWith(',') ? '\n' : found)).split('\n');
  const confined = challenges.flatMap((written) => {
    const challenge = written.replace(/^[\s,]+/, '');
    if (!/^basic\b/i.test(challenge)) return forBrowser && UNCONFINABLE.test(challenge) ? [] : challenge;
    const realm = /realm\s*=\s*"?([\w .:/-]*)/i.exec(challenge)?.[1] ?? '';
    return `Basic realm="${realmOf(realm, prefix)}"${/charset/i.test(challenge) ? ', charset="UTF-8"' : ''}`;
  });
  return confined.join(', ') || undefined;
}
