import { EMPTY, FrameType } from '../../../protocol/link/frames.ts';
import { BATCH_BYTES, INITIAL_WINDOW } from '../../../protocol/link/limits.ts';
import type { Stream } from '../../../protocol/link/stream.ts';

/** Reads a visitor's body into its stream, no faster than the stream takes it. */
export class Upload {
  #resume: (() => void) | undefined;
  #stopped = false;
  readonly #parts: Uint8Array[] | undefined;

  /** `parts` is for a body that has been read already. */
  constructor(parts?: Uint8Array[]) {
    this.#parts = parts;
  }

  /** `spend` is asked before any bytes pass. Rejects if the visitor breaks off. */
  async pump(request: Request, stream: Stream, spend: (bytes: number) => boolean): Promise<void> {
    if (this.#parts) {
      // All at once, which counts them against the budget until the bridge has them.
      for (const part of this.#parts.splice(0)) if (spend(part.length)) stream.write(FrameType.Data, part);
      stream.write(FrameType.Data, EMPTY, true);
      return;
    }
    const reader = (request.body as ReadableStream<Uint8Array>).getReader({ mode: 'byob' });
    let left = Number(request.headers.get('content-length') ?? Number.POSITIVE_INFINITY);
    let buffer = new Uint8Array(Math.min(left, INITIAL_WINDOW));
    while (left > 0 && !this.#stopped) {
      const { value, done } = await reader.read(buffer);
      if (done) {
        stream.write(FrameType.Data, EMPTY, true);
        return;
      }
      if (!spend(value.length)) return;
      left -= value.length;
      const { isBulk } = stream.outgoing;
      if (!stream.write(FrameType.Data, isBulk ? value : value.slice(), left <= 0) && left > 0) {
        await new Promise<void>((resolve) => {
          this.#resume = resolve;
        });
      }
      buffer =
        isBulk && value.buffer.byteLength < BATCH_BYTES ? new Uint8Array(BATCH_BYTES) : new Uint8Array(value.buffer);
    }
  }

  resume(): void {
    this.#resume?.();
  }

  stop(): void {
    this.#stopped = true;
    this.resume();
  }
}
