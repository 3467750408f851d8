import { UsageError } from '../base/errors.ts';
import { isLoopbackHost } from '../base/network.ts';

/** A hub's address as people type it, with or without a scheme, a final slash or `/api`, in one spelling. */
export function normalizeAddress(typed: string): string {
  const text = typed.trim().replace(/^ws(s?):\/\//i, 'http$1://');
  const hasScheme = /^[a-z][a-z0-9+.-]*:\/\//i.test(text);
  const url = URL.parse(hasScheme ? text : `http://${text}`);
  if (!url || !/^https?:$/.test(url.protocol) || url.search || url.hash) {
    throw new UsageError('That is not the address of a hub. Give one such as https://example.com or localhost:8787.');
  }
  if (url.username || url.password) throw new UsageError('Leave credentials out of the address; use "portspan login".');
  // Tokens travel in the clear only where that was asked for, or cannot leave the machine.
  const { origin } = hasScheme || isLoopbackHost(url.hostname) ? url : new URL(`https://${text}`);
  return origin + url.pathname.replace(/\/+$/, '').replace(/\/api$/, '');
}
