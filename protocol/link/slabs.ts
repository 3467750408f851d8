import type { Frame } from './frames.ts';
import { MAX_PAYLOAD_BYTES } from './limits.ts';

const MAX_FREE_SLABS = 32;
/** A slab may be nearly empty, so they are bounded apart from the bytes in them. */
const MAX_SLABS_IN_USE = 40;
let inUse = 0;
const free: Uint8Array[] = [];

/**
 * Reusable memory for a bulk stream's unacknowledged bytes. Keeping each read as it came would have them
 * outlive the young generation, and collecting the old one costs far more than this copy.
 */
export class Slabs {
  /** Oldest first. */
  readonly #held: Uint8Array[] = [];
  #usedOfLast = 0;

  static get areAvailable(): boolean {
    return inUse < MAX_SLABS_IN_USE;
  }

  /** Returns the copy, in more than one piece if it spans slabs. */
  copy(bytes: Uint8Array): Uint8Array[] {
    const pieces: Uint8Array[] = [];
    for (let at = 0; at < bytes.length; ) {
      let slab = this.#held.at(-1);
      if (!slab || this.#usedOfLast === slab.length) {
        slab = free.pop() ?? new Uint8Array(MAX_PAYLOAD_BYTES);
        this.#held.push(slab);
        inUse++;
        this.#usedOfLast = 0;
      }
      const piece = slab.subarray(this.#usedOfLast, this.#usedOfLast + bytes.length - at);
      piece.set(bytes.subarray(at, at + piece.length));
      pieces.push(piece);
      at += piece.length;
      this.#usedOfLast += piece.length;
    }
    return pieces;
  }

  /** `earlier` and `piece` as one view, if one follows the other in a slab. */
  static join(earlier: Uint8Array, piece: Uint8Array): Uint8Array | undefined {
    const adjoins = earlier.buffer === piece.buffer && earlier.byteOffset + earlier.length === piece.byteOffset;
    return adjoins ? new Uint8Array(piece.buffer, earlier.byteOffset, earlier.length + piece.length) : undefined;
  }

  /** Gives up the slabs before the first that these frames use. They are in their stream's order. */
  keepFor(...queues: Frame[][]): void {
    if (this.#held.length === 0) return;
    for (const slab of this.#held.splice(0, this.#firstUsedBy(queues))) {
      inUse--;
      if (free.length < MAX_FREE_SLABS) free.push(slab);
    }
  }

  #firstUsedBy(queues: Frame[][]): number {
    for (const frames of queues) {
      for (const { payload } of frames) {
        const index = this.#held.findIndex(({ buffer }) => buffer === payload.buffer);
        if (index >= 0) return index;
      }
    }
    return this.#held.length;
  }
}
