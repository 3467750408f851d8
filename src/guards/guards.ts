import type { GuardRules } from '../../protocol/guards.ts';
import { addresses } from './addresses.ts';
import { credentials } from './credentials.ts';
import type { Arrival, Check, Guard, Post, Verdict } from './guard.ts';
import { https } from './https.ts';
import { rateLimit } from './rate-limit.ts';
import { Throttles } from './throttles.ts';
import { webhooks } from './webhooks.ts';

/** In the order in which a visitor meets them: the cheapest first. */
const GUARDS: Guard[] = [addresses, https, rateLimit, credentials, webhooks];

/** Enforces one set of rules. */
export class Guards {
  readonly throttles: Throttles;
  readonly #checks: Check[];
  readonly #checkAddress: ReturnType<typeof addresses>;

  constructor(
    rules: GuardRules,
    { identity, vigil }: Omit<Post, 'throttles'>,
    storage: Pick<SyncKvStorage, 'get' | 'put'>,
  ) {
    this.throttles = new Throttles(rules, vigil, storage);
    this.#checks = GUARDS.flatMap((guard) => guard(rules, { identity, vigil, throttles: this.throttles }) ?? []);
    this.#checkAddress = addresses(rules);
  }

  get isOpen(): boolean {
    return this.#checks.length === 0;
  }

  async check(arrival: Arrival): Promise<Verdict> {
    for (const check of this.#checks) {
      const refusal = await check(arrival);
      if (refusal) return refusal;
    }
    return undefined;
  }

  /** The one that holds for raw TCP too. */
  checkAddress(request: Request): Verdict {
    return this.#checkAddress?.({ request });
  }
}
