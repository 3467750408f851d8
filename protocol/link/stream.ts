import type { Clock } from '../helpers/clock.ts';
import type { Budget } from './budget.ts';
import { ProtocolError } from './close-codes.ts';
import type { Compressor } from './compression.ts';
import { type Ack, EMPTY, type Frame, type FrameType, frameSize } from './frames.ts';
import { BATCH_BYTES, INITIAL_WINDOW, MAX_FIRST_WINDOW } from './limits.ts';
import { ReceiveWindow } from './receive-window.ts';
import { SendQueue } from './send-queue.ts';

/** What uses a stream. It calls `consume` for each frame once that is passed on. */
export interface StreamHandler {
  onFrame(frame: Frame): void;
  /** The stream is gone: the peer reset it, or it could not resume. */
  onReset(reason: string): void;
  /** A writer that was told to wait may go on. */
  onDrain?(): void;
  onAcknowledged?(): void;
}

/** What a stream needs of its multiplexer. */
export interface StreamScheduler {
  readonly clock: Clock;
  readonly budget: Budget;
  readonly compresses?: boolean;
  wantsToSend(stream: Stream): void;
  wantsToAcknowledge(stream: Stream, urgent: boolean): void;
  wantsToReset(stream: Stream, urgent: boolean): void;
}

/** All that must be kept of a stream that is at rest. */
export interface StreamSnapshot {
  id: number;
  sending: Ack;
  receiving: Ack;
}

/** An ordered sequence of frames each way, which outlives the link that carries it. */
export class Stream {
  readonly id: number;
  readonly outgoing: SendQueue;
  readonly incoming: ReceiveWindow;
  handler: StreamHandler | undefined;
  compressor: Compressor | undefined;
  readonly #scheduler: StreamScheduler;
  #writerWaits = false;
  #ended = false;
  #released = false;

  constructor(scheduler: StreamScheduler, id: number, snapshot?: StreamSnapshot) {
    this.id = id;
    this.#scheduler = scheduler;
    this.outgoing = new SendQueue(scheduler.budget, snapshot?.sending);
    this.incoming = new ReceiveWindow(scheduler.budget, scheduler.clock.now(), snapshot?.receiving);
  }

  /** Nothing is queued, in flight or waiting to be passed on. */
  get atRest(): boolean {
    return this.outgoing.isEmpty && this.incoming.isEmpty;
  }

  /** This end has written its last frame, and the peer has it. */
  get delivered(): boolean {
    return this.#ended && this.outgoing.isEmpty;
  }

  get isReleased(): boolean {
    return this.#released;
  }

  get snapshot(): StreamSnapshot {
    return { id: this.id, sending: this.outgoing.ack, receiving: this.incoming.ack };
  }

  /** Whether what is written now is likely to be compressed. */
  get compresses(): boolean {
    return this.#scheduler.compresses ?? false;
  }

  /** Replaces the first window, both ways. Each end does this with the number in the stream's REQUEST. */
  startWith(window: number): void {
    if (window > MAX_FIRST_WINDOW) throw new ProtocolError(`first window over ${MAX_FIRST_WINDOW} bytes`);
    if (window <= INITIAL_WINDOW) return;
    this.outgoing.startWith(window);
    this.incoming.startWith(window);
  }

  /** Queues a frame, whose payload must not change afterwards. False asks the writer to wait for `onDrain`. */
  write(type: FrameType, payload = EMPTY, end = false): boolean {
    if (this.#ended || this.#released) return true;
    this.#ended = end;
    this.outgoing.push({ type, stream: this.id, end, payload });
    this.#scheduler.wantsToSend(this);
    this.#setWriterWaiting(this.#isFull);
    return !this.#writerWaits;
  }

  consume(frame: Frame): void {
    this.consumeBytes(frameSize(frame));
  }

  /** For a handler that keeps only the sizes of its frames. */
  consumeBytes(size: number): void {
    if (this.#released) return;
    if (this.incoming.consume(size, this.#scheduler.clock.now())) this.acknowledgeNow();
  }

  acknowledgeNow(): void {
    if (!this.#released) this.#scheduler.wantsToAcknowledge(this, true);
  }

  /** Ends the stream at both ends at once, whatever is still on its way. */
  reset(): void {
    if (!this.#released) this.#scheduler.wantsToReset(this, true);
  }

  /** Like `reset`, for a stream whose work is done: the peer can be told with the next message. */
  finish(): void {
    if (!this.#released) this.#scheduler.wantsToReset(this, false);
  }

  /** For the multiplexer: some frames have left the queue. */
  wakeWriter(): void {
    if (!this.#writerWaits || this.#isFull) return;
    this.#setWriterWaiting(false);
    this.handler?.onDrain?.();
  }

  /** For the multiplexer: gives back all memory and credit. */
  release(): void {
    this.#released = true;
    this.#setWriterWaiting(false);
    this.outgoing.release();
    this.incoming.release();
  }

  #setWriterWaiting(waits: boolean): void {
    if (waits !== this.#writerWaits) this.#scheduler.budget.pause(waits ? 1 : -1);
    this.#writerWaits = waits;
  }

  get #isFull(): boolean {
    return this.outgoing.waitingBytes >= (this.#scheduler.budget.isTight ? 1 : BATCH_BYTES);
  }
}
