import { serveHubHost } from './front-door.ts';
import { destinationOf } from './platform/hosts.ts';
import { exists } from './platform/known-objects.ts';
import { proxyObject } from './platform/objects.ts';
import { refuse } from './platform/refuse.ts';

export { ProxyObject } from './proxy-object/proxy-object.ts';
export { Registry } from './registry/registry.ts';
export { SecureTunnelObject } from './secure-tunnel/tunnel-object.ts';

export default {
  fetch(request, env) {
    const destination = destinationOf(request.url, env);
    if (destination.to === 'hub') return serveHubHost(request, new URL(request.url), env);
    const object = proxyObject(destination.identity);
    const isKnown = exists(env.STATE_FILES, 'ProxyObject', object.id, destination.identity);
    // The original request, since one built anew would follow redirects and could not be a GET with a body.
    if (isKnown === true) return object.fetch(request);
    return isKnown.then((found) => (found ? object.fetch(request) : refuse(request, 'proxy-not-available')));
  },
} satisfies ExportedHandler<Env>;
