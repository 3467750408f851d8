import { randomBytes } from 'node:crypto';
import { brotliCompressSync } from 'node:zlib';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { Compressor, decompress, isCompressed, wholeLength } from '../../protocol/link/compression.ts';
import { decodeFrames, encodeFrames, FrameType } from '../../protocol/link/frames.ts';
import { Pacer } from '../../protocol/link/pacer.ts';

const frameOf = (payload: Uint8Array, type: FrameType = FrameType.Data) => ({ type, stream: 1, end: true, payload });
const TEXT = Buffer.from('const answer = 42;\n'.repeat(500));

test('any frame comes back as it was, and never grows', () => {
  const types = fc.constantFrom(FrameType.Data, FrameType.Text, FrameType.Binary);
  fc.assert(
    fc.property(
      types,
      fc.uint8Array({ maxLength: 300 }),
      fc.nat(800),
      fc.constantFrom(1, 4),
      (type, piece, times, level) => {
        const frame = frameOf(Buffer.concat(Array(times).fill(piece)), type);
        const [sent] = decodeFrames(encodeFrames([new Compressor().compress(frame, level)]));
        const got = isCompressed(sent) ? decompress(sent, frame.payload.length) : sent;
        expect([got.type, got.end, wholeLength(sent), Buffer.compare(got.payload, frame.payload)]).toEqual([
          type,
          true,
          frame.payload.length,
          0,
        ]);
        expect(sent.payload.length).toBeLessThanOrEqual(frame.payload.length);
      },
    ),
  );
});

test('heads and noise are left alone, and text after noise is compressed again', () => {
  const compressor = new Compressor();
  const frames = [frameOf(TEXT, FrameType.Response), frameOf(randomBytes(9000)), frameOf(TEXT), frameOf(TEXT)];
  expect(frames.map((frame) => isCompressed(compressor.compress(frame, 4)))).toEqual([false, false, false, true]);
});

test('a frame can take no more memory than it declares, nor declare more than its window', () => {
  const declaring = (length: number, size: number) =>
    frameOf(
      Buffer.concat([Uint8Array.of(length >> 16, length >> 8, length), brotliCompressSync(Buffer.alloc(size))]),
      FrameType.CompressedData,
    );
  expect(decompress(declaring(2000, 2000), 2000).payload).toHaveLength(2000);
  expect(() => decompress(declaring(2000, 2000), 1999)).toThrow('beyond the window');
  expect(() => decompress(declaring(1 << 20, 1 << 20), 1 << 22)).toThrow('beyond the window');
  for (const size of [1999, 1 << 20]) expect(() => decompress(declaring(2000, size), 2000)).toThrow('malformed');
});

/** Keeps the pacer's window full for two seconds. */
function afterBulk(roundTripMs: number, bytesPerMs: number): Pacer {
  const [pacer, echoes] = [new Pacer(), [roundTripMs]];
  pacer.probe(0);
  for (let now = roundTripMs, freeAt = 0; now < 2000; now++) {
    for (; echoes[0] <= now; echoes.shift()) pacer.echoed(now);
    while (pacer.room > 0) {
      freeAt = Math.max(freeAt, now) + 65_536 / bytesPerMs;
      if (pacer.count(65_536, now)) echoes.push(freeAt + roundTripMs);
    }
  }
  return pacer;
}

test.each([
  [40, 2_500, 4],
  [1, 2_500, 4],
  [40, 15_000, 1],
  [40, 100_000, 0],
  [1, 500_000, 0],
])(
  'a path of %i ms and %i bytes a millisecond gets level %i, and a window that fits it',
  (roundTripMs, bytesPerMs, level) => {
    const pacer = afterBulk(roundTripMs, bytesPerMs);
    expect(pacer.compressionLevel).toBe(level);
    expect(pacer.facts.window / bytesPerMs).toBeGreaterThan(roundTripMs);
    expect(pacer.facts.window / bytesPerMs).toBeLessThan(5 * roundTripMs + 60);
  },
);

test('a link with little to send keeps the window that it has learned', () => {
  const pacer = new Pacer({ window: 4_000_000, bytesPerMs: 20_000 });
  for (let now = 0; now < 60_000; now += 1000) if (pacer.count(65_536, now)) pacer.echoed(now + 100);
  expect(pacer.facts).toEqual({ window: 4_000_000, bytesPerMs: 20_000 });
});
