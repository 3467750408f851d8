import { basicCredentials, bearerToken } from '../../../protocol/authorization.ts';
import { type Cidr, type GuardRules, isAddressAllowed, parseCidr, saltCredential } from '../../../protocol/guards.ts';
import { isUnguessable, matchesHash } from '../../../protocol/secrets.ts';
import { senderOf } from '../../../protocol/sender.ts';
import { refuse } from '../../refuse.ts';
import { visitorAddress } from '../../visitor-address.ts';
import { realmOf } from '../challenges.ts';
import type { Tunnel } from '../tunnel.ts';
import { Throttles } from './throttles.ts';
import { readUnverified } from './unverified-bodies.ts';
import { webhookVerifier } from './webhooks.ts';

/** GitHub's own limit. */
const MAX_WEBHOOK_BYTES = 25_000_000;

const toCidrs = (texts: string[]): Cidr[] => texts.map(parseCidr).filter((cidr) => cidr !== undefined);
const tooFast = (request: Request, seconds: number) =>
  refuse(request, 'too-many-requests', { headers: { 'retry-after': String(seconds) } });

/** Enforces one set of rules. Each check gives the refusal, or nothing if the visitor passes. */
export class Guards {
  readonly rules: GuardRules;
  /** Whether `Authorization` is meant for the hub, and so must not reach the upstream. */
  readonly takesCredentials: boolean;
  readonly #tunnel: Tunnel;
  readonly #allow: Cidr[];
  readonly #deny: Cidr[];
  #throttles: Throttles | undefined;

  constructor(tunnel: Tunnel, rules: GuardRules) {
    this.rules = rules;
    this.takesCredentials = rules.basicHashes.length + rules.bearerHashes.length > 0;
    this.#tunnel = tunnel;
    this.#allow = toCidrs(rules.allowCidrs);
    this.#deny = toCidrs(rules.denyCidrs);
  }

  /** Expiry and addresses, which hold for raw TCP too. */
  checkConnection(request: Request): Response | undefined {
    const { store, clock } = this.#tunnel;
    if (store.record.expiresAt !== null && clock.now() >= store.record.expiresAt) {
      return refuse(request, 'tunnel-expired');
    }
    if (this.#allow.length + this.#deny.length === 0) return undefined;
    return isAddressAllowed(visitorAddress(request), this.#allow, this.#deny)
      ? undefined
      : refuse(request, 'address-not-allowed');
  }

  checkHead(request: Request, prefix: string | undefined): Response | undefined {
    const refused = this.checkConnection(request);
    if (refused || (!this.takesCredentials && this.rules.rateCount === 0)) return refused;
    const sender = senderOf(visitorAddress(request));
    this.#throttles ??= new Throttles(this.#tunnel, this.rules);
    const wait = this.rules.rateCount > 0 && this.#throttles.take('requests', sender);
    if (wait) return tooFast(request, wait);
    return this.takesCredentials ? this.#checkCredentials(request, prefix) : undefined;
  }

  /** Reads the body, unless it has been, and resolves to it if its signature holds. */
  async checkWebhook(request: Request, read?: Uint8Array[]): Promise<Uint8Array[] | Response> {
    const verify = webhookVerifier(this.rules.webhooks, request.headers, this.#tunnel.clock.now());
    if (!verify) return refuse(request, 'signature-not-valid');
    // It keeps the budget counted towards the isolate's meanwhile.
    const reading = { settle: () => false };
    this.#tunnel.keepAwake(reading);
    const sender = senderOf(visitorAddress(request));
    const body = read ?? (await readUnverified(request, MAX_WEBHOOK_BYTES, sender, this.#tunnel.budget));
    this.#tunnel.letSleep(reading);
    if (!body) return refuse(request, 'body-too-large');
    return verify(body) ? body : refuse(request, 'signature-not-valid');
  }

  /** `isRight` is not asked while the sender must wait, or the answer would still tell a guesser when it was right. */
  checkGuess(request: Request, isRight: () => boolean, refusal: () => Response): Response | undefined {
    const sender = senderOf(visitorAddress(request));
    this.#throttles ??= new Throttles(this.#tunnel, this.rules);
    const wait = this.#throttles.wait('guesses', sender);
    if (wait) return tooFast(request, wait);
    if (isRight()) return undefined;
    if (request.headers.has('authorization')) this.#throttles.take('guesses', sender);
    return refusal();
  }

  #checkCredentials(request: Request, prefix: string | undefined): Response | undefined {
    const { basicHashes, bearerHashes } = this.rules;
    const header = request.headers.get('authorization');
    const basic = basicCredentials(header);
    const given = basic ? `${basic.username}:${basic.password}` : bearerToken(header);
    const salted = given && saltCredential(this.#tunnel.store.record.identity, given);
    const isRight = () =>
      Boolean(salted && (basic ? basicHashes : bearerHashes).some((hash) => matchesHash(salted, hash)));
    if (isUnguessable(basic?.password ?? given ?? '') && isRight()) return undefined;
    const challenge =
      basicHashes.length > 0 ? `Basic realm="${realmOf('Portspan', prefix)}", charset="UTF-8"` : 'Bearer';
    return this.checkGuess(request, isRight, () =>
      refuse(request, 'credentials-required', { headers: { 'www-authenticate': challenge } }),
    );
  }
}
