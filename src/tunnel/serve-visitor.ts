import type { Tunnel } from './tunnel.ts';
import { Visitor } from './visitor.ts';

/**
 * Takes a request past the guards and to a bridge. A bridge that arrives meanwhile may bring
 * other guards, and the visitor then starts again: none is paired under rules that it did not pass.
 */
export async function serveVisitor(tunnel: Tunnel, original: Request, url: URL, target: string): Promise<Response> {
  for (let request = original; ; ) {
    const { guards } = tunnel;
    const refused = guards.checkHead(request);
    if (refused) return refused;
    if (guards.rules.webhooks.length > 0) {
      const verified = await guards.checkWebhook(request);
      if (verified instanceof Response) return verified;
      request = verified;
    }
    const response = await new Visitor(tunnel, request, url, target, guards).serve();
    if (response) return response;
  }
}
