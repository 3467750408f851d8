/** What an OAuth client may say of itself. */
import * as z from 'zod';

const isLoopback = ({ protocol, hostname }: URL): boolean =>
  protocol === 'http:' && /^(localhost|127\.0\.0\.1|\[::1\])$/.test(hostname);

/** HTTPS, this machine, or an app's own scheme. */
function isSafeRedirect(text: string): boolean {
  const url = URL.parse(text);
  if (!url || text.includes('#') || url.username) return false;
  return isLoopback(url) || !/^(http|javascript|data|file|blob|about|vbscript|ftp|wss?):$/.test(url.protocol);
}

export const ClientSchema = z.object({
  client_name: z.string().max(100).default('An unnamed client'),
  redirect_uris: z.array(z.string().max(500).refine(isSafeRedirect)).min(1).max(10),
});

export type Client = z.infer<typeof ClientSchema>;

/** Exactly, but for the port on loopback, which a native app chooses as it runs (RFC 8252). */
export function mayReturnTo({ redirect_uris }: Client, wanted: string): boolean {
  const comparable = (text: string) =>
    isLoopback(new URL(text)) ? Object.assign(new URL(text), { port: '' }).href : text;
  return isSafeRedirect(wanted) && redirect_uris.map(comparable).includes(comparable(wanted));
}

/** A public name on the usual port. What it resolves to is checked by the runtime, which reaches no private address. */
export function isFetchableClientId(text: string): boolean {
  const url = URL.parse(text);
  if (url?.protocol !== 'https:' || url.href !== text || url.port || url.username || url.password || url.hash)
    return false;
  return (
    url.pathname !== '/' &&
    /\.[a-z][a-z0-9-]+$/.test(url.hostname) &&
    !/\.(localhost|local|internal|lan|home|arpa)$/.test(url.hostname)
  );
}
