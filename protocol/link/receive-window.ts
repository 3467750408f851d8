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
  /** The part of the window that comes from the budget's credit for growth. */
  #grown = 0;
  #grantedAt: number;
  #ended = false;

  constructor(budget: Budget, now: number, { received, limit }: Ack = FIRST_ACK) {
    this.#budget = budget;
    this.#received = received;
    this.#consumed = received;
    this.#limit = limit;
    this.#grantedAt = now;
    budget.grant(0, 1);
    this.#resize(Math.max(limit - received, INITIAL_WINDOW), INITIAL_WINDOW);
  }

  get ack(): Ack {
    return { received: this.#received, limit: this.#limit };
  }

  get ended(): boolean {
    return this.#ended;
  }

  get heldBytes(): number {
    return this.#received - this.#consumed;
  }

  get isEmpty(): boolean {
    return this.#consumed === this.#received;
  }

  get room(): number {
    return this.#limit - this.#received;
  }

  /** Before anything but the stream's first frame. */
  startWith(window: number): void {
    this.#limit = window;
    this.#resize(window, INITIAL_WINDOW);
  }

  receive(frame: Frame): void {
    if (this.#ended) throw new ProtocolError(`frame after the end of stream ${frame.stream}`);
    checkFits(frame, this.#received, this.#limit);
    this.#received += frameSize(frame);
    this.#budget.hold(frameSize(frame));
    this.#ended = frame.end;
  }

  /** Notes that a frame of this size was passed on. Returns whether that gave the sender new credit. */
  consume(size: number, now: number): boolean {
    this.#consumed += size;
    this.#budget.hold(-size);
    const outstanding = this.#limit - this.#consumed;
    if (this.#ended || outstanding > this.#size * 0.75) return false;

    const wanted = now - this.#grantedAt < BUSY_INTERVAL_MS ? this.#size * GROWTH_FACTOR : this.#size;
    const base = this.#budget.baseWindow;
    const share = base + Math.max(0, Math.floor((this.#budget.freeCredit + this.#grown) / 3));
    // Credit once given cannot be taken back.
    this.#resize(Math.max(outstanding, base, Math.min(wanted, share, MAX_WINDOW)), base);
    this.#limit = this.#consumed + this.#size;
    this.#grantedAt = now;
    return this.#size > outstanding;
  }

  release(): void {
    this.#budget.hold(this.#consumed - this.#received);
    this.#consumed = this.#received;
    this.#resize(0, 0);
    this.#budget.grant(0, -1);
  }

  #resize(size: number, base: number): void {
    this.#budget.grant(size - base - this.#grown);
    this.#grown = size - base;
    this.#size = size;
  }
}
