import { GROWTH_BUDGET, INITIAL_WINDOW, KiB, MAX_FIRST_WINDOW, MAX_HELD_BYTES, MiB } from './limits.ts';

/** What the smallest windows of all streams come to. Past 256 streams, each is smaller than a first window. */
const BASE_CREDIT = 256 * INITIAL_WINDOW;
const SMALLEST_WINDOW = 8 * KiB;
/** For all budgets together. One may have two thirds of what the others leave. */
const WHOLE_GROWTH = 1.5 * GROWTH_BUDGET;
const TIGHT_BYTES = 12 * MiB;
/** What a paused writer's source may have read besides, which its stream never sees. */
const READ_AHEAD_BYTES = 64 * KiB;
/** How far those who hold less than the average may take the whole past its limit. */
const LEEWAY_BYTES = 4 * MiB;

/** What the budgets of one process, or of one isolate and all its objects, come to. */
export class Totals {
  heldBytes = 0;
  grownCredit = 0;
  windows = 0;
  pausedWriters = 0;
  budgets = 0;
}

/** The memory that a set of streams shares, as a part of a whole. */
export class Budget {
  readonly #own = new Totals();
  #whole: Totals | undefined;

  constructor(whole?: Totals) {
    if (whole) this.join(whole);
  }

  /** Bytes waiting to be sent, acknowledged or passed on. */
  get heldBytes(): number {
    return this.#own.heldBytes;
  }

  /** Credit that no window has grown into yet. */
  get freeCredit(): number {
    const { grownCredit } = this.#own;
    const leftByOthers = WHOLE_GROWTH - this.#all.grownCredit + grownCredit;
    return Math.min(GROWTH_BUDGET, Math.floor((2 * leftByOthers) / 3)) - grownCredit;
  }

  /** The window that a stream has whatever the others take. */
  get baseWindow(): number {
    return Math.max(SMALLEST_WINDOW, Math.min(INITIAL_WINDOW, Math.floor(BASE_CREDIT / this.#all.windows)));
  }

  /** For a new stream. Most never use it, so half of the credit is left for those that have shown their need. */
  get firstWindow(): number {
    const spare = Math.floor((this.freeCredit - GROWTH_BUDGET / 2) / 8);
    return this.isTight ? INITIAL_WINDOW : Math.max(INITIAL_WINDOW, Math.min(MAX_FIRST_WINDOW, spare));
  }

  /** Senders should read no further ahead than they must. A crowd keeps this so while its queues are short. */
  get isTight(): boolean {
    const { heldBytes, pausedWriters } = this.#all;
    return heldBytes + pausedWriters * READ_AHEAD_BYTES > TIGHT_BYTES;
  }

  /** The whole is past its limit, and this budget is among those that must give way. */
  get overdrawn(): boolean {
    const { heldBytes, budgets } = this.#all;
    return heldBytes > MAX_HELD_BYTES + (this.heldBytes * Math.max(1, budgets) >= heldBytes ? 0 : LEEWAY_BYTES);
  }

  /** Each takes a negative number for what is given back. */
  hold(bytes: number): void {
    this.#own.heldBytes += bytes;
    if (this.#whole) this.#whole.heldBytes += bytes;
  }

  pause(writers: number): void {
    this.#own.pausedWriters += writers;
    if (this.#whole) this.#whole.pausedWriters += writers;
  }

  grant(credit: number, windows = 0): void {
    this.#own.grownCredit += credit;
    this.#own.windows += windows;
    if (!this.#whole) return;
    this.#whole.grownCredit += credit;
    this.#whole.windows += windows;
  }

  join(whole: Totals): void {
    if (!this.#whole) this.#addTo(whole, 1);
    this.#whole = whole;
  }

  /** For an owner that may vanish with no word, as a Durable Object at rest does. */
  leave(): void {
    if (this.#whole) this.#addTo(this.#whole, -1);
    this.#whole = undefined;
  }

  get #all(): Totals {
    return this.#whole ?? this.#own;
  }

  #addTo(whole: Totals, sign: 1 | -1): void {
    whole.heldBytes += sign * this.#own.heldBytes;
    whole.grownCredit += sign * this.#own.grownCredit;
    whole.windows += sign * this.#own.windows;
    whole.pausedWriters += sign * this.#own.pausedWriters;
    whole.budgets += sign;
  }
}

/** `bytes`, or a copy if keeping them would keep much more of the message that they came in. */
export const detached = (bytes: Uint8Array): Uint8Array =>
  bytes.length * 5 < bytes.buffer.byteLength * 4 ? new Uint8Array(bytes) : bytes;
