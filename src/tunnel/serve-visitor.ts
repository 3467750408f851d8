import type { UpstreamDestination } from '../hosts.ts';
import { isBrowser } from './challenges.ts';
import type { Tunnel } from './tunnel.ts';
import { Visitor } from './visitor.ts';

export function serveVisitor(
  tunnel: Tunnel,
  request: Request,
  destination: UpstreamDestination,
): Response | Promise<Response> {
  const { prefix, target } = destination;
  if (!prefix || new URL(request.url).pathname !== prefix) return pair(tunnel, request, destination);
  const withSlash = () => new Response(null, { status: 308, headers: { location: prefix + target } });
  // A page's relative links need the slash. Other clients are not sent round, since webhook senders do not follow.
  if (request.headers.get('sec-fetch-mode') === 'navigate') return withSlash();
  // A password given at /t/NAME would go unasked to all of /t/.
  return pair(tunnel, request, destination).then((response) => {
    if (response.status !== 401 || !response.headers.has('www-authenticate') || !isBrowser(request)) return response;
    void response.body?.cancel();
    return withSlash();
  });
}

/**
 * Takes a request past the guards and to a bridge. A bridge that arrives meanwhile may bring
 * other guards, and the visitor then starts again: none is paired under rules that it did not pass.
 */
async function pair(tunnel: Tunnel, request: Request, destination: UpstreamDestination): Promise<Response> {
  for (let body: Uint8Array[] | undefined; ; ) {
    const { guards } = tunnel;
    const refused = guards.checkHead(request, destination.prefix);
    if (refused) return refused;
    if (guards.rules.webhooks.length > 0) {
      const verified = await guards.checkWebhook(request, body);
      if (verified instanceof Response) return verified;
      body = verified;
    }
    const response = await new Visitor(tunnel, request, destination, guards, body).serve();
    if (response) return response;
  }
}
