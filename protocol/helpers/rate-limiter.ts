const MAX_SENDERS = 10_000;

/** A token bucket per sender: `count` at once, refilled evenly over `periodMs`. */
export class RateLimiter {
  readonly #intervalMs: number;
  readonly #periodMs: number;
  /** When each sender's bucket is full again, least recently used first. */
  readonly #fullAt: Map<string, number>;

  /** `debts` is from `debtsAt`. */
  constructor(count: number, periodMs: number, debts: [string, number][] = []) {
    this.#fullAt = new Map(debts);
    this.#intervalMs = periodMs / count;
    this.#periodMs = periodMs;
  }

  /** The senders whose buckets will not be full by then. */
  debtsAt(time: number): [sender: string, fullAt: number][] {
    return [...this.#fullAt].filter(([, fullAt]) => fullAt > time);
  }

  /** Seconds until the sender may go on; zero if it may now. */
  wait(sender: string, now: number): number {
    const excess = (this.#fullAt.get(sender) ?? now) - now + this.#intervalMs - this.#periodMs;
    // Sums of fractions may be off by a hair.
    return excess > 0.01 ? Math.ceil(excess / 1000) : 0;
  }

  /** Like `wait`, and uses up a turn if there is one. */
  take(sender: string, now: number): number {
    const wait = this.wait(sender, now);
    if (wait > 0) return wait;
    const fullAt = Math.max(this.#fullAt.get(sender) ?? now, now) + this.#intervalMs;
    this.#fullAt.delete(sender);
    this.#fullAt.set(sender, fullAt);
    if (this.#fullAt.size > MAX_SENDERS) this.#fullAt.delete(this.#fullAt.keys().next().value ?? '');
    return 0;
  }
}
