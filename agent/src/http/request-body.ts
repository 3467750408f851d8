import type { Frame } from '../../../protocol/link/frames.ts';
import type { Stream } from '../../../protocol/link/stream.ts';

/** A visitor's body as the HTTP client reads it. A frame's credit returns when the next one is asked for. */
export class RequestBody implements AsyncIterable<Uint8Array> {
  readonly #stream: Stream;
  readonly #frames: Frame[] = [];
  #wake: (() => void) | undefined;
  #broken = false;

  constructor(stream: Stream) {
    this.#stream = stream;
  }

  push(frame: Frame): void {
    this.#frames.push(frame);
    this.#wake?.();
  }

  /** The reader fails, so that the upstream cannot take a part for the whole. */
  breakOff(): void {
    this.#broken = true;
    this.#wake?.();
  }

  async *[Symbol.asyncIterator](): AsyncIterator<Uint8Array> {
    while (!this.#broken) {
      const frame = this.#frames.shift();
      if (!frame) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
        continue;
      }
      if (frame.payload.length > 0) yield frame.payload;
      this.#stream.consume(frame);
      if (frame.end) return;
    }
    throw new Error('the visitor broke off its request');
  }
}
