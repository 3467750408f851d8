import { KiB } from './limits.ts';

export const PROBE_INTERVAL_BYTES = 32 * KiB;
/** What compresses very well takes little of the path, but as much of the peer's time. */
const PROBE_INTERVAL_WHOLE_BYTES = 512 * KiB;
/** How long a path is trusted to be as near and as fast as it was at its best. */
export const BEST_LIFETIME_MS = 10_000;

interface Probe {
  position: number;
  sentAt: number;
  deliveredThen: number;
  /** When `deliveredThen` was learned. Echoes that come in a bunch would otherwise show too high a rate. */
  deliveredAt: number;
  burstBytes: number;
  gain: number;
}

/** What one ECHO shows. */
export interface Sample {
  elapsedMs: number;
  inFlight: number;
  bytesPerMs: number;
  /** What had left since the first probe into an empty path, if none was answered meanwhile. */
  burstBytes: number;
  /** The streams' own bytes for each byte on the link. */
  gain: number;
}

/** Measures a link's path by the time that its PROBEs take to be answered. */
export class Probes {
  /** The shortest lately. */
  roundTripMs = Number.POSITIVE_INFINITY;
  readonly #unanswered: Probe[] = [];
  #roundTripAt = Number.NEGATIVE_INFINITY;
  #sent = 0;
  #probed = 0;
  #wholeSinceProbe = 0;
  #delivered = 0;
  #deliveredAt = 0;

  get inFlight(): number {
    return this.#sent - this.#delivered;
  }

  /** Only an empty path shows its true round trip, which may have grown since it was measured. */
  canRenewRoundTrip(now: number): boolean {
    return this.#unanswered.length === 0 && now - this.#roundTripAt > BEST_LIFETIME_MS;
  }

  /** Counts a message, by its size on the link and before compression. Returns whether a PROBE should end it. */
  count(bytes: number, now: number, wholeBytes = bytes): boolean {
    this.#sent += bytes;
    this.#wholeSinceProbe += wholeBytes;
    const isDue =
      this.#sent - this.#probed >= PROBE_INTERVAL_BYTES || this.#wholeSinceProbe >= PROBE_INTERVAL_WHOLE_BYTES;
    if (isDue) this.#add(now);
    return isDue;
  }

  /** Notes that a PROBE leaves now, with no data ahead of it whose time on the path would count as distance. */
  addAlone(now: number): void {
    if (this.canRenewRoundTrip(now)) this.roundTripMs = Number.POSITIVE_INFINITY;
    this.#add(now);
  }

  answer(now: number): Sample | undefined {
    const probe = this.#unanswered.shift();
    if (!probe) return undefined;
    const elapsedMs = Math.max(1, now - probe.sentAt);
    if (elapsedMs <= this.roundTripMs) [this.roundTripMs, this.#roundTripAt] = [elapsedMs, now];
    [this.#delivered, this.#deliveredAt] = [probe.position, now];
    const inFlight = probe.position - probe.deliveredThen;
    const bytesPerMs = inFlight / Math.max(1, now - probe.deliveredAt);
    return { elapsedMs, inFlight, bytesPerMs, burstBytes: probe.burstBytes, gain: probe.gain };
  }

  #add(now: number): void {
    const [first] = this.#unanswered;
    if (!first) this.#deliveredAt = now;
    this.#unanswered.push({
      position: this.#sent,
      sentAt: now,
      deliveredThen: this.#delivered,
      deliveredAt: this.#deliveredAt,
      burstBytes: first?.deliveredThen === this.#delivered ? this.#sent - first.position : 0,
      gain: this.#wholeSinceProbe / Math.max(1, this.#sent - this.#probed),
    });
    this.#probed = this.#sent;
    this.#wholeSinceProbe = 0;
  }
}
