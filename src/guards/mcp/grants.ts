import type { GrantEntity } from '../../../protocol/entities.ts';
import { generateSecret, hashSecret, matchesHash } from '../../../protocol/helpers/secrets.ts';
import type { Storage } from '../sign-in/tokens.ts';

const KEY = 'grants';
const MAX_GRANTS = 100;
const CODE_MS = 5 * 60_000;
/** From its last refresh. */
const GRANT_MS = 30 * 86_400_000;
/** How many spent secrets are remembered, to notice a stolen one. */
const MAX_SPENT = 4;

export interface Grant {
  index: number;
  clientHash: string;
  clientName: string;
  redirectUri: string;
  email?: string;
  /** Until its code is used. */
  challenge?: string;
  /** Of the code, and then of each refresh token. The first is the one that counts. */
  hashes: string[];
  createdAt: number;
  endsAt: number;
}

/** Stored format, version 1. */
interface Saved {
  version: 1;
  lastIndex: number;
  grants: Grant[];
}

/** The clients that someone has let into an MCP tunnel. */
export class Grants {
  readonly #storage: Storage;
  #loaded: Saved | undefined;

  constructor(storage: Storage) {
    this.#storage = storage;
  }

  get #saved(): Saved {
    this.#loaded ??= this.#storage.get<Saved>(KEY) ?? { version: 1, lastIndex: 0, grants: [] };
    return this.#loaded;
  }

  get #current(): Grant[] {
    return this.#saved.grants.filter(({ endsAt }) => endsAt > Date.now());
  }

  find(index: unknown): Grant | undefined {
    return this.#current.find((grant) => grant.index === index);
  }

  list(): GrantEntity[] {
    return this.#current
      .filter(({ challenge }) => !challenge)
      .map(({ index, clientName, redirectUri, email, createdAt }) => ({
        index,
        client: clientName,
        redirect_uri: redirectUri,
        email: email ?? null,
        created_at: new Date(createdAt).toISOString(),
      }));
  }

  /** Returns its code, or nothing if there are too many. */
  begin(terms: Pick<Grant, 'clientHash' | 'clientName' | 'redirectUri' | 'email' | 'challenge'>): string | undefined {
    if (this.#current.length >= MAX_GRANTS) return undefined;
    const grant = { ...terms, index: ++this.#saved.lastIndex, hashes: [], createdAt: Date.now(), endsAt: 0 };
    return this.#rotate(grant, CODE_MS);
  }

  /** A secret that was spent before has been copied, and ends its grant. */
  holderOf(secret: string): Grant | undefined {
    const grant = this.find(Number.parseInt(secret, 10));
    const age = grant?.hashes.findIndex((hash) => matchesHash(secret, hash)) ?? -1;
    if (grant && age > 0) this.revoke(grant.index);
    return age === 0 ? grant : undefined;
  }

  /** Spends its secret, and returns the next refresh token. */
  renew(grant: Grant): string {
    return this.#rotate({ ...grant, challenge: undefined }, GRANT_MS);
  }

  revoke(index: number): void {
    this.#save(this.#current.filter((grant) => grant.index !== index));
  }

  clear(): void {
    if (this.#saved.grants.length > 0) this.#save([]);
  }

  #rotate(grant: Grant, lifetimeMs: number): string {
    const secret = `${grant.index}-${generateSecret()}`;
    const next = {
      ...grant,
      hashes: [hashSecret(secret), ...grant.hashes.slice(0, MAX_SPENT)],
      endsAt: Date.now() + lifetimeMs,
    };
    this.#save([...this.#current.filter(({ index }) => index !== grant.index), next].sort((a, b) => a.index - b.index));
    return secret;
  }

  #save(grants: Grant[]): void {
    this.#saved.grants = grants;
    this.#storage.put(KEY, this.#saved);
  }
}
