import { type Api, createApi } from '../../protocol/api/app.ts';
import { type AuthListener, authRoutes } from '../../protocol/api/auth-routes.ts';
import { engineRoutes } from '../../protocol/api/engine-routes.ts';
import { ADMIN } from '../../protocol/api/permissions.ts';
import { bearerToken } from '../../protocol/authorization.ts';
import { RateLimiter } from '../../protocol/rate-limiter.ts';
import type { Services } from '../registry/services.ts';
import { secureTunnelRoutes } from '../secure-tunnel/routes.ts';
import { consoleRoutes } from './console-routes.ts';
import { overviewRoutes } from './overview-routes.ts';
import { proxyRoutes } from './proxy-routes.ts';

export function createHubApi(services: Services): Api {
  const { signIn, keyring, gateway } = services;
  return createApi({
    title: 'Portspan hub',
    routes: [
      ...engineRoutes('hub'),
      ...authRoutes(signIn, keyring, authListener(services)),
      ...consoleRoutes(services),
      ...proxyRoutes(services),
      ...secureTunnelRoutes(services),
      ...overviewRoutes(services),
    ],
    async authenticate(request, access) {
      const token = bearerToken(request.headers.get('authorization'));
      const caller = token ? await signIn.identify(token) : undefined;
      return caller ?? (access === 'gateway' ? gateway.admit(token) : undefined);
    },
  });
}

function authListener({ events, tracker, upkeep, catalog, accessKeys }: Services): AuthListener {
  // Strangers must not be able to push real events out of the log.
  const failures = new RateLimiter(1, 60_000);
  return {
    onSignIn(identity) {
      if (identity) events.add('sign-in.succeeded', identity, identity);
      else if (!failures.take('', Date.now())) events.add('sign-in.failed', '', ADMIN);
    },
    async onKey(change, identity) {
      events.add(`key.${change}`, identity, identity);
      if (change !== 'unregistered') return tracker.shareQuota(identity, false);
      accessKeys.revokeAllOf(identity);
      await Promise.all([upkeep.revoke(), catalog.closeAllOf(identity)]);
    },
  };
}
