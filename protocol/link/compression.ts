/**
 * Frames are compressed one by one as they leave, and are whole again before their stream sees them. So no context is
 * shared, nothing is held back, and windows, resuming and counters know nothing of it.
 */
import { brotliCompressSync, brotliDecompressSync, constants } from 'node:zlib';
import { ProtocolError } from './close-codes.ts';
import { COMPRESSED_FLAG, type Frame, type FrameType, isRawBytes } from './frames.ts';
import { MAX_PAYLOAD_BYTES } from './limits.ts';

/** Less than this fits in a packet anyway. */
export const MIN_COMPRESSED_BYTES = 1024;
const LENGTH_BYTES = 3;
const WORTHWHILE_SHARE = 0.9;
const MAX_SKIPPED_FRAMES = 64;

export const isCompressed = ({ type }: Frame): boolean => (type & COMPRESSED_FLAG) !== 0;

/** The length of the payload as its stream sees it. */
export function wholeLength(frame: Frame): number {
  if (!isCompressed(frame)) return frame.payload.length;
  const [high = 0, middle = 0, low = 0] = frame.payload;
  return (high << 16) | (middle << 8) | low;
}

/** The memory that a message's frames take once they are whole. */
export const wholeBytesOf = (frames: readonly Frame[]): number =>
  frames.reduce((sum, frame) => sum + wholeLength(frame), 0);

/** For one stream. What does not shrink, such as a video, is tried ever more seldom. */
export class Compressor {
  /** How many times smaller its last frame became. */
  gain = 1;
  #toSkip = 0;
  #lastSkipped = 0;

  /** Heads are never compressed, so that their cookies share no context with what a visitor chose. */
  compress(frame: Frame, level: number): Frame {
    const { length } = frame.payload;
    if (!isRawBytes(frame.type) || length < MIN_COMPRESSED_BYTES || this.#toSkip-- > 0) return frame;
    const params = {
      [constants.BROTLI_PARAM_QUALITY]: level,
      [constants.BROTLI_PARAM_LGWIN]: 18,
      [constants.BROTLI_PARAM_SIZE_HINT]: length,
    };
    // The default of 16 KiB would leave more garbage than a crowd's small frames themselves.
    const packed = brotliCompressSync(frame.payload, { params, chunkSize: length >> 2 });
    const isWorthwhile = LENGTH_BYTES + packed.length <= WORTHWHILE_SHARE * length;
    this.#lastSkipped = isWorthwhile ? 0 : Math.min(MAX_SKIPPED_FRAMES, 2 * this.#lastSkipped + 1);
    this.#toSkip = this.#lastSkipped;
    this.gain = isWorthwhile ? length / packed.length : 1;
    if (!isWorthwhile) return frame;
    const payload = Buffer.concat([Uint8Array.of(length >> 16, length >> 8, length), packed]);
    return { ...frame, type: (frame.type | COMPRESSED_FLAG) as FrameType, payload };
  }
}

/** `room` is what the stream's window has left, so no frame can take more memory than it was given credit for. */
export function decompress(frame: Frame, room: number): Frame {
  const length = wholeLength(frame);
  if (length > Math.min(room, MAX_PAYLOAD_BYTES))
    throw new ProtocolError(`frame beyond the window of stream ${frame.stream}`);
  try {
    const options = { maxOutputLength: length, chunkSize: Math.max(constants.Z_MIN_CHUNK, length + 1) };
    const payload = brotliDecompressSync(frame.payload.subarray(LENGTH_BYTES), options);
    if (payload.length === length) return { ...frame, type: (frame.type & ~COMPRESSED_FLAG) as FrameType, payload };
  } catch {
    // Reported below.
  }
  throw new ProtocolError('malformed compressed frame');
}
