import type { Budget } from './budget.ts';
import { ProtocolError } from './close-codes.ts';
import { type Ack, type Frame, FrameType, frameSize, isRawBytes } from './frames.ts';
import { MAX_PAYLOAD_BYTES, MAX_WINDOW } from './limits.ts';
import { FIRST_ACK } from './receive-window.ts';

/** The sending half of a stream: frames wait here for credit, and stay until they are acknowledged. */
export class SendQueue {
  readonly #budget: Budget;
  #waiting: Frame[] = [];
  #waitingBytes = 0;
  #inFlight: Frame[] = [];
  #acknowledged: number;
  #sent: number;
  #limit: number;

  constructor(budget: Budget, { received, limit }: Ack = FIRST_ACK) {
    this.#budget = budget;
    this.#acknowledged = received;
    this.#sent = received;
    this.#limit = limit;
  }

  /** The last that the receiver said. */
  get ack(): Ack {
    return { received: this.#acknowledged, limit: this.#limit };
  }

  get waitingBytes(): number {
    return this.#waitingBytes;
  }

  get isEmpty(): boolean {
    return this.#waiting.length === 0 && this.#inFlight.length === 0;
  }

  get canSend(): boolean {
    return this.#waiting.length > 0 && this.#sent < this.#limit;
  }

  push(frame: Frame): void {
    this.#waiting.push(frame);
    this.#waitingBytes += frameSize(frame);
    this.#budget.heldBytes += frameSize(frame);
  }

  /** The next frame that the window allows, cut to fit. */
  take(): Frame | undefined {
    const next = this.#waiting[0];
    if (!next || !this.canSend) return undefined;
    const room = Math.min(this.#limit - this.#sent, MAX_PAYLOAD_BYTES);
    const frame = isRawBytes(next.type) && next.payload.length > room ? this.#cut(next, room) : next;
    if (frame === next) this.#waiting.shift();
    this.#waitingBytes -= frameSize(frame);
    this.#sent += frameSize(frame);
    this.#inFlight.push(frame);
    return frame;
  }

  acknowledge({ received, limit }: Ack): void {
    if (received < this.#acknowledged || received > this.#sent) throw new ProtocolError('ACK outside what was sent');
    if (limit - received > MAX_WINDOW) throw new ProtocolError(`window over ${MAX_WINDOW} bytes`);
    let count = 0;
    let position = this.#acknowledged;
    while (position < received) position += frameSize(this.#inFlight[count++] as Frame);
    if (position !== received) throw new ProtocolError('ACK inside a frame');
    this.#inFlight.splice(0, count);
    this.#budget.heldBytes -= received - this.#acknowledged;
    this.#acknowledged = received;
    this.#limit = Math.max(this.#limit, limit);
  }

  /** Queues again whatever is unacknowledged, for a new link. */
  rewind(): void {
    this.#waiting = this.#inFlight.concat(this.#waiting);
    this.#waitingBytes += this.#sent - this.#acknowledged;
    this.#inFlight = [];
    this.#sent = this.#acknowledged;
  }

  release(): void {
    this.rewind();
    this.#budget.heldBytes -= this.#waitingBytes;
    this.#waiting = [];
    this.#waitingBytes = 0;
  }

  /** The head goes as DATA; the rest keeps the type and the END flag, and waits. */
  #cut(frame: Frame, length: number): Frame {
    const head = { ...frame, type: FrameType.Data, end: false, payload: frame.payload.subarray(0, length) };
    const rest = { ...frame, payload: frame.payload.subarray(length) };
    const addedHeader = frameSize(head) + frameSize(rest) - frameSize(frame);
    this.#waiting[0] = rest;
    this.#waitingBytes += addedHeader;
    this.#budget.heldBytes += addedHeader;
    return head;
  }
}
