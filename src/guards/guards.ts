import { asksForSignIn, type GuardRules } from '../../protocol/guards.ts';
import { addresses } from './addresses.ts';
import { answerPreflight, markForCors } from './cors.ts';
import { credentials } from './credentials.ts';
import type { Arrival, Check, Guard, Post, Verdict } from './guard.ts';
import { https } from './https.ts';
import { Grants } from './mcp/grants.ts';
import { mcp } from './mcp/mcp.ts';
import { rateLimit } from './rate-limit.ts';
import { everywhere, type Scope, scopesFor, scopesOf } from './scopes.ts';
import { OWN_PATHS } from './sign-in/doorway.ts';
import { Sessions } from './sign-in/sessions.ts';
import { signIn } from './sign-in/sign-in.ts';
import { Tokens } from './sign-in/tokens.ts';
import { Throttles } from './throttles.ts';
import { webhooks } from './webhooks.ts';

/** In the order in which a visitor meets them: the cheapest first. */
const GUARDS: Guard[] = [addresses, https, rateLimit, credentials, signIn, mcp, webhooks];

/** Some servers take their path from these, which would lead round the guards of a path. */
const NO_OTHER_PATH = { 'x-original-url': undefined, 'x-rewrite-url': undefined };

async function pass(checks: Check[], arrival: Arrival): Promise<Verdict> {
  for (const check of checks) {
    const answer = await check(arrival);
    if (answer) return answer;
  }
  return undefined;
}

/** Enforces one set of rules. */
export class Guards {
  readonly throttles: Throttles;
  readonly tokens: Tokens;
  readonly grants: Grants;
  readonly isOpen: boolean;
  readonly #cors: string[] | undefined;
  readonly #everywhere: Check[];
  readonly #scopes: (Scope & { checks: Check[] })[];
  readonly #checkAddress: ReturnType<typeof addresses>;

  constructor(
    rules: GuardRules,
    proxy: Pick<Post, 'identity' | 'vigil' | 'hubOrigin'>,
    storage: Pick<SyncKvStorage, 'get' | 'put'>,
  ) {
    this.throttles = new Throttles(rules, proxy.vigil, storage);
    this.tokens = new Tokens(storage);
    this.grants = new Grants(storage);
    const shared = { ...proxy, tokens: this.tokens, grants: this.grants, sessions: new Sessions(this.tokens, storage) };
    const checksOf = (part: GuardRules, scope: number) => {
      const throttles = scope > 0 ? new Throttles(part, proxy.vigil, storage, scope) : this.throttles;
      return GUARDS.flatMap((guard) => guard(part, { ...shared, throttles, scope }) ?? []);
    };
    this.#cors = rules.cors;
    this.#everywhere = checksOf(everywhere(rules), 0);
    this.#scopes = scopesOf(rules).map((scope, index) => ({ ...scope, checks: checksOf(scope.rules, index) }));
    this.#checkAddress = addresses(rules);
    this.isOpen =
      !rules.cors && this.#everywhere.length === 0 && this.#scopes.every(({ checks }) => checks.length === 0);
  }

  /** A session, a grant and a link all end with the rules that they were given under. */
  endAccess(): void {
    this.tokens.replaceKey();
    this.grants.clear();
  }

  async check(arrival: Arrival): Promise<Verdict> {
    if (this.#scopes.length > 1) arrival.headers = { ...NO_OTHER_PATH };
    const first = this.#everywhere.length > 0 ? await pass(this.#everywhere, arrival) : undefined;
    const preflight = this.#cors && answerPreflight(this.#cors, arrival.request);
    return first ?? preflight ?? pass(this.#checksFor(arrival), arrival);
  }

  /** For each answer, the hub's own too. */
  mark(request: Request, response: Response): Response {
    return this.#cors ? markForCors(this.#cors, request, response) : response;
  }

  /** The one that holds for raw TCP too. */
  checkAddress(request: Request): Verdict {
    return this.#checkAddress?.({ request });
  }

  #checksFor({ path, request }: Arrival): Check[] {
    const withSignIn = path.startsWith(OWN_PATHS) ? this.#scopes.filter(({ rules }) => asksForSignIn(rules)) : [];
    if (!withSignIn[0]) return scopesFor(this.#scopes, path).flatMap(({ checks }) => checks);
    // A callback names its scope in the state, and all else in the query.
    const query = new URL(request.url).searchParams;
    const named = this.#scopes[Number(query.get('for') ?? query.get('state')?.split('~')[1])];
    return (named && withSignIn.includes(named) ? named : withSignIn[0]).checks;
  }
}
