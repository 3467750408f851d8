import { KiB, MiB } from './limits.ts';

const PROBE_INTERVAL_BYTES = 64 * KiB;
const MIN_IN_FLIGHT = 2 * PROBE_INTERVAL_BYTES;
/** A page's larger files fit, and on 20 Mbit/s this is a tenth of a second. */
const FIRST_IN_FLIGHT = 256 * KiB;
const MAX_IN_FLIGHT = 16 * MiB;
/** The queueing delay that a bulk transfer may cause the streams beside it. */
const QUEUE_ALLOWANCE_MS = 30;
/** The most that one burst can show a path to carry, as a multiple of itself. */
const MAX_GROWTH_FACTOR = 8;
const TURNS_IN_FLIGHT = 8;
const ROUND_TRIP_LIFETIME_MS = 10_000;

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

interface Probe {
  position: number;
  sentAt: number;
  deliveredThen: number;
  /** What has left since the first probe into an empty path, if none was answered meanwhile. */
  burstBytes: number;
  /** The streams' own bytes for each byte on the link. */
  gain: number;
}

/**
 * The link's own window. It keeps only as much in flight as the path carries, so that a backlog stays
 * in the streams' queues, where they take turns, and out of socket buffers, where they would not.
 */
export class Pacer {
  readonly #probes: Probe[] = [];
  #sent = 0;
  #probed = 0;
  #wholeSinceProbe = 0;
  #delivered = 0;
  #window: number;
  /** The most that the path has carried, lowered only while the path is what limits the rate. */
  #bytesPerMs: number;
  #wholeBytesPerMs = 0;
  #roundTrip = Number.POSITIVE_INFINITY;
  #roundTripAt = 0;

  constructor({ window, bytesPerMs }: PathFacts = { window: FIRST_IN_FLIGHT, bytesPerMs: 0 }) {
    this.#window = window;
    this.#bytesPerMs = bytesPerMs;
  }

  get facts(): PathFacts {
    return { window: this.#window, bytesPerMs: this.#bytesPerMs };
  }

  get room(): number {
    return this.#window - (this.#sent - this.#delivered);
  }

  /** The most that one stream may send while others wait: a large frame takes long on a narrow path. */
  get turnBytes(): number {
    return Math.max(PROBE_INTERVAL_BYTES, Math.floor(this.#window / TURNS_IN_FLIGHT));
  }

  /** Zero for none. */
  get compressionLevel(): number {
    const level = LEVELS.find(({ upTo }) => this.#bytesPerMs < upTo)?.level ?? 0;
    return this.#wholeBytesPerMs > MAX_RATE_OF_SLOW_LEVEL ? Math.min(level, 1) : level;
  }

  /** Counts a message, by its size on the link and before compression. Returns whether a PROBE should end it. */
  count(bytes: number, now: number, wholeBytes = bytes): boolean {
    this.#sent += bytes;
    this.#wholeSinceProbe += wholeBytes;
    if (this.#sent - this.#probed < PROBE_INTERVAL_BYTES && this.#wholeSinceProbe < 8 * PROBE_INTERVAL_BYTES)
      return false;
    this.probe(now);
    return true;
  }

  /** Notes that a PROBE leaves now. */
  probe(now: number): void {
    // Only an empty path shows its true round trip, which may have grown since it was measured.
    if (this.#probes.length === 0 && now - this.#roundTripAt > ROUND_TRIP_LIFETIME_MS) {
      this.#roundTrip = Number.POSITIVE_INFINITY;
    }
    const gain = this.#wholeSinceProbe / Math.max(1, this.#sent - this.#probed);
    const [first] = this.#probes;
    const burstBytes = first?.deliveredThen === this.#delivered ? this.#sent - first.position : 0;
    this.#probed = this.#sent;
    this.#wholeSinceProbe = 0;
    this.#probes.push({ position: this.#sent, sentAt: now, deliveredThen: this.#delivered, burstBytes, gain });
  }

  echoed(now: number): void {
    const probe = this.#probes.shift();
    if (!probe) return;
    const elapsed = Math.max(1, now - probe.sentAt);
    const hadNoQueue = elapsed <= 1.25 * this.#roundTrip + 2 && Number.isFinite(this.#roundTrip);
    if (elapsed <= this.#roundTrip) {
      this.#roundTrip = elapsed;
      this.#roundTripAt = now;
    }
    this.#delivered = probe.position;
    const inFlight = probe.position - probe.deliveredThen;
    const bytesPerMs = inFlight / elapsed;
    // Twice the round trip, so that the window keeps growing while it is what holds the rate down.
    const allowedMs = 2 * this.#roundTrip + QUEUE_ALLOWANCE_MS;
    // A link that has little to send learns nothing against its path, and keeps what it knows.
    const kept = !hadNoQueue && (2 * inFlight >= this.#window || elapsed > allowedMs) ? 0.875 : 1;
    // A burst is delayed by the time that the path takes to carry it, which shows the rate at once.
    const byBurst = probe.burstBytes * Math.min(MAX_GROWTH_FACTOR, allowedMs / Math.max(1, elapsed - this.#roundTrip));
    const wanted = Math.max(bytesPerMs * allowedMs, byBurst);
    this.#window = Math.min(MAX_IN_FLIGHT, Math.max(MIN_IN_FLIGHT, wanted, this.#window * kept));
    this.#bytesPerMs = Math.max(
      bytesPerMs,
      this.#bytesPerMs * kept,
      elapsed <= NEARBY.roundTripMs ? NEARBY.bytesPerMs : 0,
    );
    this.#wholeBytesPerMs = bytesPerMs * probe.gain;
  }
}
