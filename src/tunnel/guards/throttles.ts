import type { GuardRules } from '../../../protocol/guards.ts';
import { RateLimiter } from '../../../protocol/rate-limiter.ts';
import type { Busy, Tunnel } from '../tunnel.ts';

const WRONG_GUESSES_PER_MINUTE = 10;
/** Half of the idle time after which the object may lose its memory. */
const QUIET_MS = 5_000;
const KEY = 'throttles';

type Kind = 'requests' | 'guesses';

/** Stored format, version 1. */
interface Saved extends Record<Kind, [sender: string, fullAt: number][]> {
  version: 1;
  rate: string;
}

/** A proxy's rate limits. What would outlast a hibernation is saved once traffic stops, so that a pause resets nothing. */
export class Throttles implements Busy {
  readonly #tunnel: Tunnel;
  readonly #rate: string;
  readonly #limiters: Record<Kind, RateLimiter>;
  #usedAt = 0;

  constructor(tunnel: Tunnel, { rateCount, ratePeriodSeconds }: GuardRules) {
    const saved = tunnel.state.storage.kv.get<Saved>(KEY);
    this.#tunnel = tunnel;
    this.#rate = `${rateCount}/${ratePeriodSeconds}`;
    this.#limiters = {
      requests: new RateLimiter(rateCount, 1000 * ratePeriodSeconds, saved?.rate === this.#rate ? saved.requests : []),
      guesses: new RateLimiter(WRONG_GUESSES_PER_MINUTE, 60_000, saved?.guesses),
    };
  }

  /** Both return the seconds to wait, or zero. */
  wait(kind: Kind, sender: string): number {
    return this.#limiters[kind].wait(sender, this.#tunnel.clock.now());
  }

  take(kind: Kind, sender: string): number {
    this.#usedAt = this.#tunnel.clock.now();
    this.#tunnel.keepAwake(this);
    return this.#limiters[kind].take(sender, this.#usedAt);
  }

  settle(now: number): boolean {
    if (now - this.#usedAt < QUIET_MS) return false;
    const requests = this.#limiters.requests.debtsAt(now + QUIET_MS);
    const guesses = this.#limiters.guesses.debtsAt(now + QUIET_MS);
    if (requests.length + guesses.length > 0 && !this.#tunnel.deleted) {
      this.#tunnel.state.storage.kv.put(KEY, { version: 1, rate: this.#rate, requests, guesses } satisfies Saved);
    }
    return true;
  }
}
