import { KiB, MiB } from './limits.ts';

const PROBE_INTERVAL_BYTES = 64 * KiB;
const MIN_IN_FLIGHT = 2 * PROBE_INTERVAL_BYTES;
const MAX_IN_FLIGHT = 16 * MiB;
/** The queueing delay that a bulk transfer may cause the streams beside it. */
const QUEUE_ALLOWANCE_MS = 30;
const TURNS_IN_FLIGHT = 8;
const ROUND_TRIP_LIFETIME_MS = 10_000;

interface Probe {
  position: number;
  sentAt: number;
  deliveredThen: number;
}

/**
 * The link's own window. It keeps only as much in flight as the path carries, so that a backlog stays
 * in the streams' queues, where they take turns, and out of socket buffers, where they would not.
 */
export class Pacer {
  readonly #probes: Probe[] = [];
  #sent = 0;
  #probed = 0;
  #delivered = 0;
  #window = MIN_IN_FLIGHT;
  #roundTrip = Number.POSITIVE_INFINITY;
  #roundTripAt = 0;

  get room(): number {
    return this.#window - (this.#sent - this.#delivered);
  }

  /** The most that one stream may send while others wait: a large frame takes long on a narrow path. */
  get turnBytes(): number {
    return Math.max(PROBE_INTERVAL_BYTES, Math.floor(this.#window / TURNS_IN_FLIGHT));
  }

  /** Counts a message. Returns whether a PROBE should end it. */
  count(bytes: number, now: number): boolean {
    this.#sent += bytes;
    if (this.#sent - this.#probed < PROBE_INTERVAL_BYTES) return false;
    // Only an empty path shows its true round trip, which may have grown since it was measured.
    if (this.#probes.length === 0 && now - this.#roundTripAt > ROUND_TRIP_LIFETIME_MS) {
      this.#roundTrip = Number.POSITIVE_INFINITY;
    }
    this.#probed = this.#sent;
    this.#probes.push({ position: this.#sent, sentAt: now, deliveredThen: this.#delivered });
    return true;
  }

  echoed(now: number): void {
    const probe = this.#probes.shift();
    if (!probe) return;
    const elapsed = Math.max(1, now - probe.sentAt);
    if (elapsed <= this.#roundTrip) {
      this.#roundTrip = elapsed;
      this.#roundTripAt = now;
    }
    this.#delivered = probe.position;
    const bytesPerMs = (this.#delivered - probe.deliveredThen) / elapsed;
    // Twice the round trip, so that the window keeps growing while it is what holds the rate down.
    const wanted = bytesPerMs * (2 * this.#roundTrip + QUEUE_ALLOWANCE_MS);
    this.#window = Math.min(MAX_IN_FLIGHT, Math.max(MIN_IN_FLIGHT, wanted, this.#window * 0.875));
  }
}
