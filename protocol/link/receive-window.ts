import type { Budget } from './budget.ts';
import { ProtocolError } from './close-codes.ts';
import { type Ack, type Frame, frameSize, isRawBytes } from './frames.ts';
import { INITIAL_WINDOW, MAX_WINDOW } from './limits.ts';

/** A window grows only while its stream uses credit at least this often. */
const BUSY_INTERVAL_MS = 1_000;
const GROWTH_FACTOR = 4;

export const FIRST_ACK: Ack = { received: 0, limit: INITIAL_WINDOW };

/** The rule of flow control. A header or a protobuf message may overhang the limit; raw bytes may not. */
export function checkFits(frame: Frame, position: number, limit: number): void {
  const room = limit - position;
  if (room <= 0 || (isRawBytes(frame.type) && frame.payload.length > room)) {
    throw new ProtocolError(`frame beyond the window of stream ${frame.stream}`);
  }
}

/** The receiving half of a stream: enforces the credit it gave, and gives more as bytes are passed on. */
export class ReceiveWindow {
  readonly #budget: Budget;
  #received: number;
  #consumed: number;
  #limit: number;
  #size = INITIAL_WINDOW;
  #grantedAt: number;
  #ended = false;

  constructor(budget: Budget, now: number, { received, limit }: Ack = FIRST_ACK) {
    this.#budget = budget;
    this.#received = received;
    this.#consumed = received;
    this.#limit = limit;
    this.#grantedAt = now;
    this.#resize(limit - received);
  }

  get ack(): Ack {
    return { received: this.#received, limit: this.#limit };
  }

  get ended(): boolean {
    return this.#ended;
  }

  get isEmpty(): boolean {
    return this.#consumed === this.#received;
  }

  receive(frame: Frame): void {
    if (this.#ended) throw new ProtocolError(`frame after the end of stream ${frame.stream}`);
    checkFits(frame, this.#received, this.#limit);
    this.#received += frameSize(frame);
    this.#budget.heldBytes += frameSize(frame);
    this.#ended = frame.end;
  }

  /** Notes that a frame was passed on. Returns whether that gave the sender new credit. */
  consume(frame: Frame, now: number): boolean {
    this.#consumed += frameSize(frame);
    this.#budget.heldBytes -= frameSize(frame);
    const outstanding = this.#limit - this.#consumed;
    if (this.#ended || outstanding > this.#size * 0.75) return false;

    const wanted = now - this.#grantedAt < BUSY_INTERVAL_MS ? this.#size * GROWTH_FACTOR : this.#size;
    const share = INITIAL_WINDOW + Math.floor((this.#budget.freeCredit + this.#size - INITIAL_WINDOW) / 3);
    // Credit once given cannot be taken back.
    this.#resize(Math.max(outstanding, Math.min(wanted, share, MAX_WINDOW)));
    this.#limit = this.#consumed + this.#size;
    this.#grantedAt = now;
    return this.#size > outstanding;
  }

  release(): void {
    this.#budget.heldBytes -= this.#received - this.#consumed;
    this.#consumed = this.#received;
    this.#resize(INITIAL_WINDOW);
  }

  #resize(wanted: number): void {
    const size = Math.max(wanted, INITIAL_WINDOW);
    this.#budget.freeCredit -= size - this.#size;
    this.#size = size;
  }
}
