import { KiB, MiB } from './limits.ts';
import { BEST_LIFETIME_MS, Probes } from './probes.ts';

const MIN_TURN_BYTES = 64 * KiB;
const MIN_IN_FLIGHT = 2 * MIN_TURN_BYTES;
/** A page's larger files fit, and on 20 Mbit/s this is a tenth of a second. */
const FIRST_IN_FLIGHT = 256 * KiB;
const MAX_IN_FLIGHT = 16 * MiB;
/** The window holds two round trips and this much more, so that neither growth nor a late echo leaves the path idle. */
const QUEUE_ALLOWANCE_MS = 30;
/** That queue would delay new streams. For a while after one has met a bulk transfer, only this share is used. */
const SHARED = { share: 0.625, forMs: 2_000 };
/** The most that one burst can show a path to carry, as a multiple of itself. */
const MAX_GROWTH_FACTOR = 8;
const TURNS_IN_FLIGHT = 8;

/** Brotli's levels, each for paths of up to so many bytes a millisecond. A faster path outruns the compressor. */
const LEVELS = [
  { level: 4, upTo: 8_000 },
  { level: 1, upTo: 30_000 },
];
/** A path that answers this soon is a local one, and counts as fast until it shows otherwise. */
const NEARBY = { roundTripMs: 3, bytesPerMs: 60_000 };
/** Past this much of the streams' own bytes a millisecond, the slower level would be what holds them up. */
const MAX_RATE_OF_SLOW_LEVEL = 25_000;

/** What a link has learned of its path. */
export interface PathFacts {
  window: number;
  bytesPerMs: number;
}

/**
 * The link's own window. It keeps only as much in flight as the path carries, so that a backlog stays
 * in the streams' queues, where they take turns, and out of socket buffers, where they would not.
 */
export class Pacer {
  readonly probes = new Probes();
  #window: number;
  /** The most that the path has carried, lowered only while the path is what limits the rate. */
  #bytesPerMs: number;
  /** A busy peer delays its echoes as a narrow path does, and compressing would only make it busier. */
  #best = { bytesPerMs: 0, at: 0 };
  #wholeBytesPerMs = 0;
  #sharedUntil = 0;
  /** Whether the window has grown past what the path carries. */
  #causesQueue = false;

  constructor({ window, bytesPerMs }: PathFacts = { window: FIRST_IN_FLIGHT, bytesPerMs: 0 }) {
    this.#window = window;
    this.#bytesPerMs = bytesPerMs;
  }

  get facts(): PathFacts {
    return { window: this.#window, bytesPerMs: this.#bytesPerMs };
  }

  room(now: number): number {
    const share = this.#causesQueue && now < this.#sharedUntil ? SHARED.share : 1;
    return share * this.#window - this.probes.inFlight;
  }

  /** The most that one stream may send while others wait: a large frame takes long on a narrow path. */
  get turnBytes(): number {
    return Math.max(MIN_TURN_BYTES, Math.floor(this.#window / TURNS_IN_FLIGHT));
  }

  /** Zero for none. */
  get compressionLevel(): number {
    const level = LEVELS.find(({ upTo }) => this.#bytesPerMs < upTo)?.level ?? 0;
    return this.#wholeBytesPerMs > MAX_RATE_OF_SLOW_LEVEL ? Math.min(level, 1) : level;
  }

  /** A new stream has found another's bytes in its way. */
  share(now: number): void {
    this.#sharedUntil = now + SHARED.forMs;
  }

  echoed(now: number): void {
    const sample = this.probes.answer(now);
    if (!sample) return;
    const { elapsedMs, inFlight, bytesPerMs, burstBytes, gain } = sample;
    const { roundTripMs } = this.probes;
    const hadNoQueue = elapsedMs <= 1.25 * roundTripMs + 2;
    const allowedMs = 2 * roundTripMs + QUEUE_ALLOWANCE_MS;
    const wasFilled = 2 * inFlight >= this.#window;
    if (wasFilled) this.#causesQueue = !hadNoQueue;
    // A burst is delayed by the time that the path takes to carry it, which shows the rate at once.
    const byBurst = burstBytes * Math.min(MAX_GROWTH_FACTOR, allowedMs / Math.max(1, elapsedMs - roundTripMs));
    // A link that has little to send learns nothing against its path, and keeps what it knows.
    const kept = !hadNoQueue && (wasFilled || elapsedMs > allowedMs) ? 0.875 : 1;
    this.#window = Math.min(
      MAX_IN_FLIGHT,
      Math.max(MIN_IN_FLIGHT, bytesPerMs * allowedMs, byBurst, this.#window * kept),
    );

    if (bytesPerMs >= this.#best.bytesPerMs || now - this.#best.at > BEST_LIFETIME_MS)
      this.#best = { bytesPerMs, at: now };
    const guessed = elapsedMs <= NEARBY.roundTripMs ? NEARBY.bytesPerMs : 0;
    this.#bytesPerMs = Math.max(this.#best.bytesPerMs, guessed, this.#bytesPerMs * kept);
    this.#wholeBytesPerMs = bytesPerMs * gain;
  }
}
