import { cookieFor, readCookie } from './cookies.ts';
import type { Storage, Tokens } from './tokens.ts';

const SESSION_SECONDS = 24 * 3600;
const KEY = 'ended-sessions';
/** Past this many sign-outs in a day, everyone must sign in again. */
const MAX_ENDED = 1000;

export interface Session {
  email?: string;
}

/** A session is a signed cookie, so using one writes nothing. Only those that end early are stored. */
export class Sessions {
  readonly #tokens: Tokens;
  readonly #storage: Storage;
  #ended: Map<string | undefined, number> | undefined;

  constructor(tokens: Tokens, storage: Storage) {
    this.#tokens = tokens;
    this.#storage = storage;
  }

  /** Resolves to the cookie. */
  async begin(request: Request, scope: number, session: Session): Promise<string> {
    const token = await this.#tokens.sign(`session-${scope}`, { ...session }, SESSION_SECONDS);
    return cookieFor(request, `session-${scope}`, token, SESSION_SECONDS);
  }

  async of(request: Request, scope: number) {
    const session = await this.#tokens.verify<Session>(`session-${scope}`, readCookie(request, `session-${scope}`));
    this.#ended ??= new Map(this.#storage.get<[string, number][]>(KEY));
    return this.#ended.has(session?.jti) ? undefined : session;
  }

  /** Ends all that the request has. Resolves to the cookies that make its browser forget them. */
  async end(request: Request): Promise<string[]> {
    const scopes = Array.from(request.headers.get('cookie')?.matchAll(/portspan-session-(\d+)=/g) ?? [], ([, scope]) =>
      Number(scope),
    );
    for (const scope of new Set(scopes)) {
      const session = await this.of(request, scope);
      if (!session) continue;
      const ended = [...(this.#ended ?? []), [session.jti, session.exp ?? 0] as const].filter(
        ([, exp]) => 1000 * exp > Date.now(),
      );
      if (ended.length > MAX_ENDED) this.#tokens.replaceKey();
      this.#ended = new Map(ended.length > MAX_ENDED ? [] : ended);
      this.#storage.put(KEY, [...this.#ended]);
    }
    return scopes.map((scope) => cookieFor(request, `session-${scope}`, '', 0));
  }
}
