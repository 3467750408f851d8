import type { UpstreamDestination } from '../hosts.ts';
import type { Tunnel } from './tunnel.ts';
import { Visitor } from './visitor.ts';

/**
 * Takes a request past the guards and to a bridge. A bridge that arrives meanwhile may bring
 * other guards, and the visitor then starts again: none is paired under rules that it did not pass.
 */
export async function serveVisitor(
  tunnel: Tunnel,
  original: Request,
  destination: UpstreamDestination,
): Promise<Response> {
  const { prefix, target } = destination;
  // A page's relative links need the slash. Other clients are not sent round, since webhook senders do not follow.
  if (prefix && new URL(original.url).pathname === prefix && original.headers.get('sec-fetch-mode') === 'navigate') {
    return new Response(null, { status: 308, headers: { location: prefix + target } });
  }
  for (let request = original; ; ) {
    const { guards } = tunnel;
    const refused = guards.checkHead(request);
    if (refused) return refused;
    if (guards.rules.webhooks.length > 0) {
      const verified = await guards.checkWebhook(request);
      if (verified instanceof Response) return verified;
      request = verified;
    }
    const response = await new Visitor(tunnel, request, destination, guards).serve();
    if (response) return response;
  }
}
