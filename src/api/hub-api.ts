import { type Api, createApi } from '../../protocol/api/app.ts';
import { type AuthListener, authRoutes } from '../../protocol/api/auth-routes.ts';
import { engineRoutes } from '../../protocol/api/engine-routes.ts';
import { ADMIN } from '../../protocol/api/permissions.ts';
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
    async authenticate(token, access) {
      const caller = token ? await signIn.identify(token) : undefined;
      return caller === undefined && access === 'gateway' ? gateway.admit(token) : caller;
    },
  });
}

function authListener({ events, table, keyring, tracker, upkeep, catalog, accessKeys }: Services): AuthListener {
  // Strangers must not be able to push real events out of the log.
  const failures = new RateLimiter(1, 60_000);
  return {
    record: (...event) => events.add(...event),
    hasPast: (identity) => table.hasOwned(identity) || events.hasAnyOf(identity),
    onSignIn(identity) {
      if (identity) events.add('sign-in.succeeded', identity, identity);
      else if (!failures.take('', Date.now())) events.add('sign-in.failed', '', ADMIN);
    },
    async onKey(change, identity) {
      if (change !== 'unregistered') return tracker.shareQuota(identity, false);
      if (identity === ADMIN) table.noteUnsignedCredentials();
      accessKeys.dropEnded();
      await Promise.all([
        upkeep.revoke(),
        catalog.closeAllOf(identity).then(() => catalog.endTokensOutside(keyring.serials)),
      ]);
    },
  };
}
