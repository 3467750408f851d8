import { basicCredentials, bearerToken } from '../../../protocol/authorization.ts';
import { type Cidr, type GuardRules, isAddressAllowed, parseCidr, saltCredential } from '../../../protocol/guards.ts';
import { MiB } from '../../../protocol/link/limits.ts';
import { matchesHash } from '../../../protocol/secrets.ts';
import { senderOf } from '../../../protocol/sender.ts';
import { readUpTo } from '../../read-body.ts';
import { refuse } from '../../refuse.ts';
import { visitorAddress } from '../../visitor-address.ts';
import type { Tunnel } from '../tunnel.ts';
import { Throttles } from './throttles.ts';
import { webhookVerifier } from './webhooks.ts';

/** GitHub's own limit. */
const MAX_WEBHOOK_BYTES = 25_000_000;
/** For all the bodies that are waiting to be verified. */
const MAX_UNVERIFIED_BYTES = 32 * MiB;
const WEBHOOK_TIMEOUT_MS = 30_000;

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
  #unverifiedBytes = 0;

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

  checkHead(request: Request): Response | undefined {
    const refused = this.checkConnection(request);
    if (refused || (!this.takesCredentials && this.rules.rateCount === 0)) return refused;
    const sender = senderOf(visitorAddress(request));
    this.#throttles ??= new Throttles(this.#tunnel, this.rules);
    const wait = this.rules.rateCount > 0 && this.#throttles.take('requests', sender);
    if (wait) return tooFast(request, wait);
    return this.takesCredentials ? this.#checkCredentials(request, sender, this.#throttles) : undefined;
  }

  /** Reads the body to check its signature, and resolves to a request that has it again. */
  async checkWebhook(request: Request): Promise<Request | Response> {
    const verify = webhookVerifier(this.rules.webhooks, request.headers, this.#tunnel.clock.now());
    if (!verify) return refuse(request, 'signature-not-valid');
    let reserved = 0;
    const mayHold = (bytes: number) => {
      reserved += bytes;
      this.#unverifiedBytes += bytes;
      return this.#unverifiedBytes <= MAX_UNVERIFIED_BYTES;
    };
    try {
      const body = await readUpTo(request, MAX_WEBHOOK_BYTES, { mayHold, timeoutMs: WEBHOOK_TIMEOUT_MS });
      if (!body) return refuse(request, 'body-too-large');
      if (!verify(body)) return refuse(request, 'signature-not-valid');
      return ['GET', 'HEAD'].includes(request.method) && body.length > 0
        ? refuse(request, 'signature-not-valid')
        : withBody(request, body);
    } finally {
      this.#unverifiedBytes -= reserved;
    }
  }

  #checkCredentials(request: Request, sender: string, throttles: Throttles): Response | undefined {
    // Before the comparison, or the answer would still tell a guesser when it was right.
    const wait = throttles.wait('guesses', sender);
    if (wait) return tooFast(request, wait);
    const { basicHashes, bearerHashes } = this.rules;
    const header = request.headers.get('authorization');
    const basic = basicCredentials(header);
    const given = basic ? `${basic.username}:${basic.password}` : bearerToken(header);
    const salted = given && saltCredential(this.#tunnel.store.record.identity, given);
    if (salted && (basic ? basicHashes : bearerHashes).some((hash) => matchesHash(salted, hash))) return undefined;
    if (header) throttles.take('guesses', sender);
    const challenge = basicHashes.length > 0 ? 'Basic realm="Portspan", charset="UTF-8"' : 'Bearer';
    return refuse(request, 'credentials-required', { headers: { 'www-authenticate': challenge } });
  }
}

function withBody(request: Request, body: Uint8Array): Request {
  const { url, method, headers, cf, signal } = request;
  return new Request(url, { method, headers, cf, signal, body: body.length > 0 ? body : null });
}
