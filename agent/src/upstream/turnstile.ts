import type { Cancel, Clock } from '../../../protocol/helpers/clock.ts';

export const MAX_UNANSWERED = 32;
/** After this long a request counts as slow by nature, like a long poll, and holds no other back. */
export const PATIENCE_MS = 50;

export interface Entrant {
  /** Its turn has come. */
  send(): void;
}

/**
 * Lets a burst of requests through in order, as fast as the upstream answers. All at once, each would open
 * a connection of its own, and overflow the server's backlog. The limit on streams bounds the queue.
 */
export class Turnstile {
  readonly #clock: Clock;
  readonly #waiting = new Set<Entrant>();
  /** With the moment at which each counts as slow, earliest first. */
  readonly #unanswered = new Map<Entrant, number>();
  #timer: Cancel | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  enter(entrant: Entrant): void {
    this.#waiting.add(entrant);
    this.#admit();
  }

  /** It was answered, it failed, or its visitor left. */
  leave(entrant: Entrant): void {
    this.#waiting.delete(entrant);
    // Not at once, so that the connection which it used is free for the next.
    if (this.#unanswered.delete(entrant) && this.#waiting.size > 0) this.#clock.soon(() => this.#admit());
  }

  #admit(): void {
    for (const entrant of this.#waiting) {
      if (this.#unanswered.size >= MAX_UNANSWERED && !this.#dropOldestIfSlow()) return;
      this.#waiting.delete(entrant);
      this.#unanswered.set(entrant, this.#clock.now() + PATIENCE_MS);
      entrant.send();
    }
  }

  /** If it is not slow yet, the queue moves on when it is. */
  #dropOldestIfSlow(): boolean {
    const [oldest, slowAt] = this.#unanswered.entries().next().value as [Entrant, number];
    const left = slowAt - this.#clock.now();
    // More than the whole patience is left only if the clock was set back.
    if (left <= 0 || left > PATIENCE_MS) return this.#unanswered.delete(oldest);
    this.#timer ??= this.#clock.after(left, () => {
      this.#timer = undefined;
      this.#admit();
    });
    return false;
  }
}
