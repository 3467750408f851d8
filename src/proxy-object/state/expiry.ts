import type { ProxyStore } from './proxy-store.ts';

export const hasPassed = (time: number | null | undefined, now: number): boolean =>
  (time ?? Number.POSITIVE_INFINITY) <= now;

/** Each bridge has its own time. The proxy's is the latest of them, and stays when the last one has left. */
export class Expiry {
  readonly #store: ProxyStore;
  readonly #setAlarm: (time: number) => void;
  #alarmAt: number | undefined;

  constructor(store: ProxyStore, setAlarm: (time: number) => void) {
    this.#store = store;
    this.#setAlarm = setAlarm;
  }

  follow(bridgeTimes: (number | null | undefined)[]): void {
    if (bridgeTimes.length === 0) return;
    const times = bridgeTimes.map((time) => time ?? Number.POSITIVE_INFINITY);
    const [first, last] = [Math.min(...times), Math.max(...times)];
    const expiresAt = Number.isFinite(last) ? last : null;
    if (expiresAt !== this.#store.record.expiresAt) this.#store.update({ expiresAt });
    // An alarm that has lost its bridge finds nothing to do.
    if (Number.isFinite(first) && first !== this.#alarmAt) this.#setAlarm(first);
    this.#alarmAt = first;
  }

  onAlarm(): void {
    this.#alarmAt = undefined;
  }
}
