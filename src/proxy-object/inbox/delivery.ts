import { ProtocolError } from '../../../protocol/link/close-codes.ts';
import { EMPTY, type Frame, FrameType } from '../../../protocol/link/frames.ts';
import { FailCause, RequestHead, ResponseHead } from '../../../protocol/link/messages.ts';
import type { Stream, StreamHandler } from '../../../protocol/link/stream.ts';
import type { RemoteBridge } from '../links/remote-bridge.ts';

/** The app's status; or it could not be reached; or it broke off; or the stream was lost on the way. */
export type Outcome = number | 'unreachable' | 'broken' | 'lost';

/** One attempt to hand a stored request to the app. The body is read no faster than the link takes it. */
export class Delivery implements StreamHandler {
  readonly bridge: RemoteBridge;
  readonly startedAt = Date.now();
  readonly #stream: Stream;
  readonly #body: Iterator<Uint8Array>;
  #onOutcome: ((outcome: Outcome) => void) | undefined;

  constructor(
    bridge: RemoteBridge,
    head: RequestHead,
    body: Iterator<Uint8Array>,
    onOutcome: (outcome: Outcome) => void,
  ) {
    this.bridge = bridge;
    this.#body = body;
    this.#onOutcome = onOutcome;
    this.#stream = bridge.open();
    this.#stream.handler = this;
    this.#stream.startWith(head.firstWindow ?? 0);
    this.#stream.write(FrameType.Request, RequestHead.encode(head));
    this.onDrain();
  }

  onDrain(): void {
    for (let hasRoom = true; hasRoom && this.#onOutcome; ) {
      const { done, value } = this.#body.next();
      hasRoom = this.#stream.write(FrameType.Data, done ? EMPTY : value, done) && !done;
    }
  }

  /** The status is the answer. The rest is read to its end, so that the app sees no broken connection. */
  onFrame(frame: Frame): void {
    if (frame.type === FrameType.Response) this.#settle(ResponseHead.decode(frame.payload).status);
    else if (frame.type === FrameType.Fail)
      this.#settle(Object.values<unknown>(FailCause).includes(frame.payload[0]) ? 'unreachable' : 'broken');
    else if (this.#onOutcome) throw new ProtocolError(`frame type ${frame.type} out of order`);
    this.#stream.consume(frame);
    if (frame.end) this.#stream.finish();
  }

  onReset(): void {
    this.#settle('lost');
  }

  get isOver(): boolean {
    return this.#stream.isReleased;
  }

  end(outcome: Outcome): void {
    this.#stream.reset();
    this.#settle(outcome);
  }

  #settle(outcome: Outcome): void {
    const onOutcome = this.#onOutcome;
    this.#onOutcome = undefined;
    onOutcome?.(outcome);
  }
}
