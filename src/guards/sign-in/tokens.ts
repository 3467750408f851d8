import { createHmac } from 'node:crypto';
import type { JWTPayload } from 'jose';
import { SignJWT } from 'jose/jwt/sign';
import { jwtVerify } from 'jose/jwt/verify';
import { generateSecret } from '../../../protocol/helpers/secrets.ts';

const KEY = 'token-key';
const MAX_REMEMBERED = 1000;

export type Storage = Pick<SyncKvStorage, 'get' | 'put'>;

/** What a proxy signs. The key is its own, so no other tunnel takes its tokens. */
export class Tokens {
  readonly #storage: Storage;
  /** So that a page's hundred requests cost one check of the signature. */
  readonly #verified = new Map<string, JWTPayload>();
  #secret: string | undefined;

  constructor(storage: Storage) {
    this.#storage = storage;
  }

  /** Ends every token. A new key is made when one is next needed. */
  replaceKey(): void {
    if (this.#storage.get(KEY)) this.#storage.put(KEY, '');
    this.#secret = undefined;
    this.#verified.clear();
  }

  derive(purpose: string): Buffer {
    this.#secret ??= this.#storage.get<string>(KEY);
    if (!this.#secret) {
      this.#secret = generateSecret();
      this.#storage.put(KEY, this.#secret);
    }
    return createHmac('sha256', this.#secret).update(purpose).digest();
  }

  /** `audience` says what it is good for. */
  sign(audience: string, claims: JWTPayload, seconds: number): Promise<string> {
    return new SignJWT({ jti: generateSecret().slice(0, 24), ...claims })
      .setProtectedHeader({ alg: 'HS256' })
      .setAudience(audience)
      .setExpirationTime(`${seconds}s`)
      .sign(this.derive('tokens'));
  }

  async verify<Claims>(audience: string, token: string | undefined): Promise<(JWTPayload & Claims) | undefined> {
    if (!token) return undefined;
    const claims = this.#verified.get(token) ?? (await this.#check(token));
    return claims?.aud === audience && 1000 * (claims.exp ?? 0) > Date.now()
      ? (claims as JWTPayload & Claims)
      : undefined;
  }

  async #check(token: string): Promise<JWTPayload | undefined> {
    const { payload } = await jwtVerify(token, this.derive('tokens'), { algorithms: ['HS256'] }).catch(() => ({
      payload: undefined,
    }));
    if (this.#verified.size >= MAX_REMEMBERED) this.#verified.clear();
    if (payload) this.#verified.set(token, payload);
    return payload;
  }
}
