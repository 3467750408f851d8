import type { Cancel, Clock } from '../helpers/clock.ts';
import { renewed } from '../helpers/renewed.ts';
import { Compressor, wholeLength } from './compression.ts';
import { ackFrame, type Frame, FrameType, frameSize, HEADER_BYTES, linkFrame } from './frames.ts';
import { ACK_DELAY_MS, BATCH_BYTES, KiB } from './limits.ts';
import { Pacer, type PathFacts } from './pacer.ts';
import { PROBE_INTERVAL_BYTES } from './probes.ts';
import type { Stream } from './stream.ts';

/** A stream is fresh until it has sent this much: a head, and so one turn of its body. */
const FRESH_BYTES = 16 * KiB;
/** How far fresh streams may go past the link's window, so that they need not wait for a download to leave room. */
const FRESH_OVERDRAFT = 64 * KiB;
/** After this much of fresh streams, the others that wait get a message. */
const MAX_PASSING_BYTES = 192 * KiB;
/** One that may begin a transfer, which is when the round trip is worth a message of its own. */
const LARGE_MESSAGE_BYTES = 8 * KiB;

/** Sends frames as one message. */
export type SendFrames = (frames: Frame[]) => void;

export interface LinkTerms {
  /** Both ends have named the feature. */
  mayCompress?: boolean;
  path?: PathFacts;
}

/** Decides what goes out on one link, and when: streams take turns, and frames share messages. */
export class Outbox {
  readonly #clock: Clock;
  readonly #send: SendFrames;
  readonly #pacer: Pacer;
  readonly #mayCompress: boolean;
  /** In the order of their turns. */
  readonly #ready = new Set<Stream>();
  /** These go first, so that a page does not wait for a round of downloads. */
  #fresh = new Set<Stream>();
  #owedAcks = new Set<Stream>();
  #control: Frame[] = [];
  #passedBytes = 0;
  #isUnmeasured: boolean;
  #flushScheduled = false;
  #waitingSince: number | undefined;
  #cancelDelay: Cancel | undefined;
  #closed = false;

  constructor(clock: Clock, send: SendFrames, { mayCompress = false, path }: LinkTerms = {}) {
    this.#pacer = new Pacer(path);
    this.#isUnmeasured = !path;
    this.#mayCompress = mayCompress;
    this.#clock = clock;
    this.#send = send;
  }

  get isEmpty(): boolean {
    return this.#ready.size + this.#fresh.size === 0 && this.#owedAcks.size === 0 && this.#control.length === 0;
  }

  get path(): PathFacts {
    return this.#pacer.facts;
  }

  get compressionLevel(): number {
    return this.#mayCompress ? this.#pacer.compressionLevel : 0;
  }

  /** Measures the round trip while the path is empty. */
  probe(): void {
    this.#pacer.probes.addAlone(this.#clock.now());
    this.addControl(linkFrame(FrameType.Probe), true);
  }

  addControl(frame: Frame, urgent: boolean): void {
    this.#control.push(frame);
    this.#schedule(urgent);
  }

  addAck(stream: Stream, urgent: boolean): void {
    this.#owedAcks.add(stream);
    this.#schedule(urgent);
  }

  addStream(stream: Stream): void {
    if (!stream.outgoing.canSend) return;
    const line = this.#lineOf(stream).add(stream);
    const { sentBytes } = stream.outgoing;
    if (sentBytes === 0 && this.#pacer.probes.inFlight >= PROBE_INTERVAL_BYTES) this.#pacer.share(this.#clock.now());
    if (this.#roomFor(line) > 0) this.#schedule(true);
  }

  forget(stream: Stream): void {
    this.#ready.delete(stream);
    this.#fresh.delete(stream);
    this.#owedAcks.delete(stream);
  }

  echoed(): void {
    this.#pacer.echoed(this.#clock.now());
    // The first answer also took the time that the peer needed to set the link up.
    if (this.#isUnmeasured) this.probe();
    this.#isUnmeasured = false;
    if (this.#ready.size + this.#fresh.size > 0) this.#schedule(true);
  }

  flush(): void {
    const served = new Set<Stream>();
    while (!this.#closed) {
      const frames = this.#takeControl();
      this.#takeTurns(frames, served);
      if (frames.length === 0) break;
      this.#send(frames);
    }
    this.#waitingSince = undefined;
    this.#fresh = renewed(this.#fresh);
    this.#owedAcks = renewed(this.#owedAcks);
    for (const stream of served) stream.wakeWriter();
  }

  close(): void {
    this.#closed = true;
    this.#cancelDelay?.();
  }

  #takeControl(): Frame[] {
    const frames = this.#control;
    this.#control = [];
    for (const stream of this.#owedAcks) frames.push(ackFrame(stream.id, stream.incoming.ack));
    // Even clearing an empty set makes a new table.
    if (this.#owedAcks.size > 0) this.#owedAcks.clear();
    return frames;
  }

  #lineOf(stream: Stream): Set<Stream> {
    return stream.outgoing.sentBytes < FRESH_BYTES ? this.#fresh : this.#ready;
  }

  #roomFor(line: Set<Stream>): number {
    return this.#pacer.room(this.#clock.now()) + (line === this.#fresh ? FRESH_OVERDRAFT : 0);
  }

  #linesToServe(): Set<Stream>[] {
    const [fresh, ready] = [this.#fresh, this.#ready];
    if (ready.size > 0 && this.#passedBytes >= MAX_PASSING_BYTES) return [ready];
    // Nothing in a message arrives before its last byte, so fresh streams share none with another's download.
    return fresh.size > 0 && fresh.size + ready.size > 1 ? [fresh] : [fresh, ready];
  }

  #takeTurns(frames: Frame[], served: Set<Stream>): void {
    const [level, othersWait] = [this.compressionLevel, this.#ready.size > 0];
    let [bytes, wholeBytes] = [0, 0];
    for (const line of this.#linesToServe()) {
      // A message is echoed only once all of it has arrived, so several must be on their way to keep the path busy.
      const room = Math.min(this.#roomFor(line), this.#pacer.turnBytes / 2);
      // A stream that is added again during the loop is visited again, after the others.
      for (const stream of line) {
        if (bytes >= room || wholeBytes >= BATCH_BYTES) break;
        line.delete(stream);
        const sent = this.#takeTurn(stream, level);
        if (!sent) continue;
        frames.push(sent);
        bytes += frameSize(sent);
        wholeBytes += HEADER_BYTES + wholeLength(sent);
        served.add(stream);
        this.#passedBytes = line === this.#fresh && othersWait ? this.#passedBytes + frameSize(sent) : 0;
        if (stream.outgoing.canSend) this.#lineOf(stream).add(stream);
      }
    }
    this.#measure(frames, bytes, wholeBytes);
  }

  #takeTurn(stream: Stream, level: number): Frame | undefined {
    if (level === 0) return stream.outgoing.take(this.#pacer.turnBytes);
    stream.compressor ??= new Compressor();
    // A turn is measured on the link.
    const turnBytes = Math.round(stream.compressor.gain) * this.#pacer.turnBytes;
    stream.outgoing.gather(turnBytes);
    const frame = stream.outgoing.take(turnBytes);
    return frame && stream.compressor.compress(frame, level);
  }

  /** For a message that is about to leave. */
  #measure(frames: Frame[], bytes: number, wholeBytes: number): void {
    const [{ probes }, now] = [this.#pacer, this.#clock.now()];
    if (bytes >= LARGE_MESSAGE_BYTES && probes.canRenewRoundTrip(now)) {
      probes.addAlone(now);
      this.#send([linkFrame(FrameType.Probe)]);
    }
    if (probes.count(bytes, now, wholeBytes)) frames.push(linkFrame(FrameType.Probe));
  }

  #schedule(urgent: boolean): void {
    if (this.#flushScheduled) return;
    if (urgent) {
      this.#flushScheduled = true;
      this.#clock.soon(() => {
        this.#flushScheduled = false;
        this.flush();
      });
    } else {
      this.#waitingSince ??= this.#clock.now();
      this.#cancelDelay ??= this.#clock.after(ACK_DELAY_MS, () => this.#flushIfOverdue());
    }
  }

  /** The timer is left running when its frames find a ride, since a timer per request costs more. */
  #flushIfOverdue(): void {
    this.#cancelDelay = undefined;
    if (this.#waitingSince === undefined) return;
    const left = this.#waitingSince + ACK_DELAY_MS - this.#clock.now();
    if (left > 0) this.#cancelDelay = this.#clock.after(left, () => this.#flushIfOverdue());
    else this.flush();
  }
}
