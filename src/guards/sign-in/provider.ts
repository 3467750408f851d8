/** The hub's identity provider: any that speaks OpenID Connect, or GitHub, which does not. */
import { env } from 'cloudflare:workers';
import * as oauth from 'oauth4webapi';
import * as z from 'zod';
import { VERSION } from '../../../protocol/version.ts';

const TIMEOUT_MS = 10_000;
const GITHUB: oauth.AuthorizationServer = {
  issuer: 'https://github.com/login/oauth',
  authorization_endpoint: 'https://github.com/login/oauth/authorize',
  token_endpoint: 'https://github.com/login/oauth/access_token',
};
const GitHubEmails = z.array(z.object({ email: z.string(), verified: z.boolean() }));

export interface Attempt {
  redirectUri: string;
  state: string;
  nonce: string;
  verifier: string;
}

const issuer = env.PORTSPAN_OIDC_ISSUER?.trim() ?? '';
const client = { client_id: env.PORTSPAN_OIDC_CLIENT_ID?.trim() ?? '' };

export const hasProvider = Boolean(issuer && client.client_id);

const options = {
  [oauth.allowInsecureRequests]: /^http:\/\/(localhost|127\.0\.0\.1|\[::1\])(:|\/|$)/.test(issuer),
  // A local hub reaches private addresses for the provider, and for nothing else.
  [oauth.customFetch]: (url: string, init: object) =>
    env.PROVIDER_NETWORK ? env.PROVIDER_NETWORK.fetch(url, init) : fetch(url, init),
  headers: { 'user-agent': `portspan/${VERSION}` },
  signal: () => AbortSignal.timeout(TIMEOUT_MS),
};

let discovered: oauth.AuthorizationServer | undefined;

async function server(): Promise<oauth.AuthorizationServer> {
  if (/^(https:\/\/)?github(\.com\/?)?$/.test(issuer)) return GITHUB;
  discovered ??= await oauth.processDiscoveryResponse(
    new URL(issuer),
    await oauth.discoveryRequest(new URL(issuer), options),
  );
  return discovered;
}

export async function authorizationUrl(
  { redirectUri, state, nonce, verifier }: Attempt,
  asksWho: boolean,
): Promise<string> {
  const provider = await server();
  const url = new URL(provider.authorization_endpoint ?? '');
  const query = {
    ...client,
    response_type: 'code',
    redirect_uri: redirectUri,
    scope: provider === GITHUB ? 'user:email' : 'openid email',
    state,
    nonce,
    code_challenge: await oauth.calculatePKCECodeChallenge(verifier),
    code_challenge_method: 'S256',
    ...(asksWho && { prompt: 'select_account' }),
  };
  for (const [name, value] of Object.entries(query)) url.searchParams.set(name, value);
  return url.href;
}

function authenticationFor({
  token_endpoint_auth_methods_supported: methods,
}: oauth.AuthorizationServer): oauth.ClientAuth {
  const secret = env.PORTSPAN_OIDC_CLIENT_SECRET?.trim();
  if (!secret) return oauth.None();
  return methods?.includes('client_secret_basic') && !methods.includes('client_secret_post')
    ? oauth.ClientSecretBasic(secret)
    : oauth.ClientSecretPost(secret);
}

/** The addresses that the provider has verified for whoever came back to `callback`. */
export async function verifiedEmails(
  callback: URL,
  { redirectUri, state, nonce, verifier }: Attempt,
): Promise<string[]> {
  const provider = await server();
  const parameters = oauth.validateAuthResponse(provider, client, callback, state);
  const answer = await oauth.authorizationCodeGrantRequest(
    provider,
    client,
    authenticationFor(provider),
    parameters,
    redirectUri,
    verifier,
    options,
  );
  const tokens = await oauth.processAuthorizationCodeResponse(
    provider,
    client,
    answer,
    provider === GITHUB ? {} : { expectedNonce: nonce, requireIdToken: true },
  );
  if (provider === GITHUB) {
    const url = new URL('https://api.github.com/user/emails');
    const listed = await oauth.protectedResourceRequest(
      tokens.access_token,
      'GET',
      url,
      new Headers(options.headers),
      null,
      options,
    );
    return GitHubEmails.parse(await listed.json()).flatMap(({ email, verified }) => (verified ? email : []));
  }
  const claims = oauth.getValidatedIdTokenClaims(tokens);
  const askProvider = async () =>
    oauth.processUserInfoResponse(
      provider,
      client,
      claims?.sub ?? '',
      await oauth.userInfoRequest(provider, client, tokens.access_token, options),
    );
  const { email, email_verified } = claims?.email ? claims : await askProvider();
  return typeof email === 'string' && String(email_verified) === 'true' ? [email] : [];
}
