import { html } from 'hono/html';
import { type Status, statusChunk } from '../../protocol/envelope.ts';
import { REFUSAL_HEADER, REFUSALS, type Refusal } from '../../protocol/refusals.ts';

export interface RefusalOptions {
  fingerprint?: string;
  /** Replaces the refusal's usual advice. */
  detail?: string;
  headers?: Record<string, string>;
}

/** The hub's own answer to a visitor: a page for a browser, otherwise the envelope. */
export function refuse(request: Request, refusal: Refusal, options: RefusalOptions = {}): Response {
  const usual = REFUSALS[refusal];
  const status: Status = { ...usual, detail: options.detail ?? usual.detail, fingerprint: options.fingerprint };
  const headers = new Headers({ [REFUSAL_HEADER]: refusal, 'cache-control': 'no-store', ...options.headers });
  if (!request.headers.get('accept')?.includes('text/html')) {
    return Response.json([statusChunk(status)], { status: status.code, headers });
  }
  headers.set('content-type', 'text/html; charset=utf-8');
  headers.set('content-security-policy', "default-src 'none'; style-src 'unsafe-inline'");
  return new Response(String(page(status)), { status: status.code, headers });
}

const page = ({ code, message, detail, fingerprint }: Status) => html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${code} ${message}</title>
<style>
  :root { color-scheme: light dark; font: 16px/1.55 system-ui, sans-serif }
  main { max-width: 32rem; margin: 22vh auto; padding: 0 1.5rem }
  h1 { margin: .2rem 0 .8rem; font-size: 1.6rem }
  small { opacity: .65; font-family: ui-monospace, monospace }
</style>
<main>
  <small>Portspan · ${code}</small>
  <h1>${message}</h1>
  <p>${detail}</p>
  <small>${fingerprint && `Fingerprint ${fingerprint}`}</small>
</main>
</html>`;
