import type { Traffic } from '../../protocol/entities.ts';
import type { ProxyStore } from './proxy-store.ts';

const SAVE_INTERVAL_MS = 60_000;

/** Counts a proxy's bytes in memory, and holds them to its limit. */
export class Meter {
  readonly #store: ProxyStore;
  readonly #traffic: Traffic;

  constructor(store: ProxyStore) {
    this.#store = store;
    this.#traffic = { ...store.record.traffic };
  }

  get traffic(): Traffic {
    return { ...this.#traffic };
  }

  get exhausted(): boolean {
    return this.#remaining <= 0;
  }

  get #remaining(): number {
    return (this.#store.record.trafficLimit ?? Number.POSITIVE_INFINITY) - total(this.#traffic);
  }

  /** False if the bytes do not fit. What was left is then used up, so that later visitors are refused at once. */
  spend(direction: keyof Traffic, bytes: number): boolean {
    const remaining = Math.max(0, this.#remaining);
    this.#traffic[direction] += Math.min(bytes, remaining);
    return bytes <= remaining;
  }

  /** Takes up a count that waited out hibernation in a socket's attachment. */
  recover(traffic: Traffic): void {
    if (total(traffic) > total(this.#traffic)) Object.assign(this.#traffic, traffic);
  }

  isDue(now: number): boolean {
    return this.#unsaved > 0 && (this.exhausted || now - this.#store.record.trafficSavedAt >= SAVE_INTERVAL_MS);
  }

  save(now: number): void {
    if (this.#unsaved > 0) this.#store.update({ traffic: this.traffic, trafficSavedAt: now });
  }

  get #unsaved(): number {
    return total(this.#traffic) - total(this.#store.record.traffic);
  }
}

const total = (traffic: Traffic): number => traffic.user_read + traffic.user_write;
