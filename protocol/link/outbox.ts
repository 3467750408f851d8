import type { Cancel, Clock } from '../helpers/clock.ts';
import { Compressor } from './compression.ts';
import { ackFrame, type Frame, FrameType, frameSize, linkFrame } from './frames.ts';
import { ACK_DELAY_MS, BATCH_BYTES } from './limits.ts';
import { Pacer, type PathFacts } from './pacer.ts';
import type { Stream } from './stream.ts';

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
  /** Those that have sent nothing yet go first, so that a page does not wait for a round of downloads. */
  readonly #fresh = new Set<Stream>();
  readonly #owedAcks = new Set<Stream>();
  #control: Frame[] = [];
  #flushScheduled = false;
  #waitingSince: number | undefined;
  #cancelDelay: Cancel | undefined;
  #closed = false;

  constructor(clock: Clock, send: SendFrames, { mayCompress = false, path }: LinkTerms = {}) {
    this.#pacer = new Pacer(path);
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
    this.#pacer.probe(this.#clock.now());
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
    (stream.outgoing.hasSent ? this.#ready : this.#fresh).add(stream);
    if (this.#pacer.room > 0) this.#schedule(true);
  }

  forget(stream: Stream): void {
    this.#ready.delete(stream);
    this.#fresh.delete(stream);
    this.#owedAcks.delete(stream);
  }

  echoed(): void {
    this.#pacer.echoed(this.#clock.now());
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
    this.#owedAcks.clear();
    return frames;
  }

  #takeTurns(frames: Frame[], served: Set<Stream>): void {
    const room = Math.min(BATCH_BYTES, this.#pacer.room);
    const level = this.compressionLevel;
    let [bytes, wholeBytes] = [0, 0];
    for (const line of [this.#fresh, this.#ready]) {
      // A stream that is added again during the loop is visited again, after the others.
      for (const stream of line) {
        if (bytes >= room || wholeBytes >= BATCH_BYTES) break;
        line.delete(stream);
        // A turn is measured on the link, and a larger piece compresses better.
        const gain = (level > 0 && stream.compressor?.gain) || 1;
        const frame = stream.outgoing.take(Math.floor(gain * this.#pacer.turnBytes));
        if (!frame) continue;
        if (level > 0) stream.compressor ??= new Compressor();
        const sent = (level > 0 && stream.compressor?.compress(frame, level)) || frame;
        frames.push(sent);
        bytes += frameSize(sent);
        wholeBytes += frameSize(frame);
        served.add(stream);
        if (stream.outgoing.canSend) this.#ready.add(stream);
      }
    }
    if (this.#pacer.count(bytes, this.#clock.now(), wholeBytes)) frames.push(linkFrame(FrameType.Probe));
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
