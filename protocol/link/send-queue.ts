import type { Budget } from './budget.ts';
import { ProtocolError } from './close-codes.ts';
import { type Ack, type Frame, FrameType, frameSize, HEADER_BYTES, isRawBytes } from './frames.ts';
import { MAX_PAYLOAD_BYTES, MAX_WINDOW, MiB } from './limits.ts';
import { FIRST_ACK } from './receive-window.ts';
import { Slabs } from './slabs.ts';

const BULK_BYTES = 1 * MiB;

/** The sending half of a stream: frames wait here for credit, and stay until they are acknowledged. */
export class SendQueue {
  readonly #budget: Budget;
  readonly #slabs = new Slabs();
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

  get sentBytes(): number {
    return this.#sent;
  }

  get canSend(): boolean {
    return this.#waiting.length > 0 && this.#sent < this.#limit;
  }

  /** Whether `push` copies DATA, so that the caller may use its memory again. */
  get isBulk(): boolean {
    return this.#acknowledged >= BULK_BYTES && Slabs.areAvailable && !this.#budget.isTight;
  }

  startWith(window: number): void {
    this.#limit = Math.max(this.#limit, window);
  }

  push(frame: Frame): void {
    if (frame.type !== FrameType.Data || frame.payload.length === 0 || !this.isBulk) {
      this.#waiting.push(frame);
      this.#count(frameSize(frame));
      return;
    }
    const pieces = this.#slabs.copy(frame.payload);
    for (const piece of pieces) {
      // Reads that are waiting together leave as one frame.
      const last = this.#waiting.at(-1);
      const joined = last && Slabs.join(last.payload, piece);
      if (joined) this.#waiting.pop();
      this.#waiting.push({ ...frame, payload: joined ?? piece, end: frame.end && piece === pieces.at(-1) });
      this.#count(joined ? piece.length : HEADER_BYTES + piece.length);
    }
  }

  /** Joins the DATA frames that wait first, as far as they fit in `bytes`. A larger piece compresses better. */
  gather(bytes: number): void {
    const wanted = this.#roomUpTo(bytes);
    let [count, length] = [0, 0];
    for (const { type, payload } of this.#waiting) {
      if (type !== FrameType.Data || length + payload.length > wanted) break;
      length += payload.length;
      count++;
    }
    if (count < 2) return;
    const frames = this.#waiting.splice(0, count);
    const payload = Buffer.concat(frames.map((frame) => frame.payload));
    this.#waiting.unshift({ ...(frames.at(-1) as Frame), payload });
    this.#count(HEADER_BYTES * (1 - count));
  }

  /** The next frame that the window allows, cut to fit it and `maxBytes`. */
  take(maxBytes = MAX_PAYLOAD_BYTES): Frame | undefined {
    const next = this.#waiting[0];
    if (!next || !this.canSend) return undefined;
    const room = this.#roomUpTo(maxBytes);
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
    this.#slabs.keepFor(this.#inFlight, this.#waiting);
    this.#budget.hold(this.#acknowledged - received);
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
    this.#budget.hold(-this.#waitingBytes);
    this.#waiting = [];
    this.#waitingBytes = 0;
    this.#slabs.keepFor();
  }

  #roomUpTo(bytes: number): number {
    return Math.min(bytes, this.#limit - this.#sent, MAX_PAYLOAD_BYTES);
  }

  #count(bytes: number): void {
    this.#waitingBytes += bytes;
    this.#budget.hold(bytes);
  }

  /** The head goes as DATA; the rest keeps the type and the END flag, and waits. */
  #cut(frame: Frame, length: number): Frame {
    const head = { ...frame, type: FrameType.Data, end: false, payload: frame.payload.subarray(0, length) };
    this.#waiting[0] = { ...frame, payload: frame.payload.subarray(length) };
    this.#count(HEADER_BYTES);
    return head;
  }
}
