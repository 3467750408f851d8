import {
  type GuardRules,
  hashPassword,
  isEmailAllowed,
  OIDC_CALLBACK_PATH,
  saltCredential,
} from '../../../protocol/guards.ts';
import { generateSecret, hashSecret, matchesHash, sameSecret } from '../../../protocol/helpers/secrets.ts';
import { readUpTo } from '../../platform/read-body.ts';
import { refuse } from '../../platform/refuse.ts';
import type { Post } from '../guard.ts';
import { cookieFor, readCookie } from './cookies.ts';
import { signedOutPage, signInPage } from './pages.ts';
import { type Attempt, authorizationUrl, verifiedEmails } from './provider.ts';
import type { Session } from './sessions.ts';
import type { Tokens } from './tokens.ts';

export const OWN_PATHS = '/.portspan/';
const MAX_FORM_BYTES = 8192;
const ATTEMPT_SECONDS = 600;

interface AttemptClaims {
  origin: string;
  next: string;
  /** The hash of a cookie, which ties the attempt to the browser that began it. */
  visit: string;
}

export const redirect = (location: string, cookie?: string): Response =>
  new Response(null, {
    status: 303,
    headers: { location, 'cache-control': 'no-store', ...(cookie && { 'set-cookie': cookie }) },
  });

export const readForm = async (request: Request): Promise<URLSearchParams> =>
  new URLSearchParams(new TextDecoder().decode(await readUpTo(request, MAX_FORM_BYTES)));

/** Subdomains count as one site, so a cookie's SameSite does not keep a sibling's page out. A link from anywhere may lead here. */
export function comesFromElsewhere({ method, headers, url }: Request, allowed: string[] = []): boolean {
  const [origin, site] = [headers.get('origin'), headers.get('sec-fetch-site')];
  if (site === 'same-origin' || (origin !== null && (url.startsWith(`${origin}/`) || allowed.includes(origin))))
    return false;
  if (origin !== null) return true;
  return site !== null && site !== 'none' && !(method === 'GET' && headers.get('sec-fetch-dest') === 'document');
}

/** The provider knows one callback, on the hub's host. This says on which tunnel's host a visitor goes on. */
export async function onwardUrl(tokens: Tokens, search: string): Promise<string | undefined> {
  const claims = await tokens.verify<AttemptClaims>('attempt', new URLSearchParams(search).get('state')?.split('~')[2]);
  return claims && `${claims.origin}${OWN_PATHS}callback${search}`;
}

/** The ways to get a session, under /.portspan/. */
export class Doorway {
  readonly #rules: GuardRules;
  readonly #post: Post;

  constructor(rules: GuardRules, post: Post) {
    this.#rules = rules;
    this.#post = post;
  }

  /** For a browser with no session. */
  invite(request: Request, next: string): Response | Promise<Response> {
    const { passwordHash, shareHash } = this.#rules;
    return passwordHash || shareHash ? this.#page(next) : this.sendToProvider(request, next);
  }

  async serve(request: Request, path: string): Promise<Response> {
    const url = new URL(request.url);
    // Only its path is kept, so no redirect leaves the tunnel.
    const wanted = URL.parse(url.searchParams.get('next') ?? '/', url.origin);
    const next = wanted?.origin === url.origin ? wanted.pathname + wanted.search : '/';
    const step = `${request.method} ${path.slice(OWN_PATHS.length)}`;
    if (step === 'GET callback') return this.#returnFromProvider(request, url);
    if (comesFromElsewhere(request)) return refuse(request, 'other-origin');
    if (step === 'POST sign-in') return this.#takeForm(request, url.origin, next);
    if (step.endsWith(' sign-out')) return signedOutPage(await this.#post.sessions.end(request));
    return step === 'GET provider' && this.#rules.emails ? this.sendToProvider(request, next, true) : this.#page(next);
  }

  /** The refusal if the sender must wait, or else whether it is right. The hash is slow, so a guesser who must wait costs none. */
  checkPassword(request: Request, password: string): Response | boolean {
    const [{ throttles, identity }, { passwordHash }] = [this.#post, this.#rules];
    const throttled = throttles.countGuess(request, true);
    if (throttled) return throttled;
    const isRight = passwordHash !== undefined && sameSecret(hashPassword(identity, password), passwordHash);
    return isRight || (throttles.countGuess(request, false) ?? false);
  }

  async sendToProvider(request: Request, next: string, asksWho = false): Promise<Response> {
    const { identity, scope, tokens } = this.#post;
    const visit = readCookie(request, 'visit') || generateSecret();
    const claims: AttemptClaims = { origin: new URL(request.url).origin, next, visit: hashSecret(visit) };
    const state = `${identity}~${scope}~${await tokens.sign('attempt', { ...claims }, ATTEMPT_SECONDS)}`;
    return authorizationUrl(this.#attempt(request, state), asksWho).then(
      (url) => redirect(url, cookieFor(request, 'visit', visit, ATTEMPT_SECONDS)),
      (error) => this.#providerFailed(next, error),
    );
  }

  async #takeForm(request: Request, origin: string, next: string): Promise<Response> {
    const [form, { identity, throttles }] = [await readForm(request), this.#post];
    const code = form.get('code');
    if (code !== null) {
      if (matchesHash(saltCredential(identity, code), this.#rules.shareHash ?? ''))
        return this.#letIn(request, origin + next, {});
      return (
        throttles.countGuess(request, false) ?? this.#page(next, 'This link does not work any more. Ask for a new one.')
      );
    }
    const verdict = this.checkPassword(request, form.get('password') ?? '');
    return verdict === true
      ? this.#letIn(request, origin + next, {})
      : verdict || this.#page(next, 'That is not the password.');
  }

  async #returnFromProvider(request: Request, url: URL): Promise<Response> {
    const state = url.searchParams.get('state') ?? '';
    const claims = await this.#post.tokens.verify<AttemptClaims>('attempt', state.split('~')[2]);
    if (!claims || !matchesHash(readCookie(request, 'visit') ?? '', claims.visit)) {
      return this.#page('/', 'That sign-in took too long, or began in another browser.');
    }
    try {
      const emails = await verifiedEmails(url, this.#attempt(request, state));
      const email = emails.find((each) => isEmailAllowed(each, this.#rules.emails ?? []))?.toLowerCase();
      if (email) return await this.#letIn(request, url.origin + claims.next, { email });
      return this.#page(
        claims.next,
        emails[0] ? `${emails[0]} is not allowed here.` : 'Your account has no verified address.',
        403,
      );
    } catch (error) {
      return this.#providerFailed(claims.next, error);
    }
  }

  /** The nonce and the verifier follow from the state, so nothing is stored for a visitor who may never return. */
  #attempt(request: Request, state: string): Attempt {
    const secret = (name: string) => this.#post.tokens.derive(`${name} ${state}`).toString('hex');
    const redirectUri = this.#post.hubOrigin(new URL(request.url)) + OIDC_CALLBACK_PATH;
    return { redirectUri, state, nonce: secret('nonce'), verifier: secret('verifier') };
  }

  #providerFailed(next: string, error: unknown): Response {
    console.error(`Sign-in with the provider failed: ${error}`);
    return this.#page(next, "The sign-in did not finish. Try again; the hub's log has the cause.");
  }

  async #letIn(request: Request, location: string, session: Session): Promise<Response> {
    return redirect(location, await this.#post.sessions.begin(request, this.#post.scope, session));
  }

  #page(next: string, problem?: string, status?: number): Response {
    const { passwordHash, shareHash, emails } = this.#rules;
    const query = new URLSearchParams({ for: String(this.#post.scope), next });
    const emailUrl = emails && `${OWN_PATHS}provider?${query}`;
    return signInPage(
      { action: `${OWN_PATHS}sign-in?${query}`, password: Boolean(passwordHash), link: Boolean(shareHash), emailUrl },
      problem,
      status,
    );
  }
}
