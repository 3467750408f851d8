import { serveHubHost } from './api/front-door.ts';
import { type Env, proxyObject } from './env.ts';
import { destinationOf } from './hosts.ts';

export { Registry } from './registry/registry.ts';
export { SecureTunnelObject } from './secure-tunnel/tunnel-object.ts';
export { ProxyObject } from './tunnel/proxy-object.ts';

export default {
  fetch(request, env) {
    const destination = destinationOf(request.url, env);
    if (destination.to === 'hub') return serveHubHost(request, new URL(request.url), env);
    // The original request, since one built anew would follow redirects and could not be a GET with a body.
    return proxyObject(env, destination.identity).fetch(request);
  },
} satisfies ExportedHandler<Env>;
