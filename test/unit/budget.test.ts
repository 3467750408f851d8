import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { Budget, Totals } from '../../protocol/link/budget.ts';
import { FrameType, frameSize } from '../../protocol/link/frames.ts';
import { MAX_HELD_BYTES, MiB } from '../../protocol/link/limits.ts';
import { ReceiveWindow } from '../../protocol/link/receive-window.ts';
import { release, renew } from '../../src/platform/memory.ts';
import { times } from '../support/many.ts';

const ZEROS = new Uint8Array(8 * MiB);

/** Takes all that the window allows, and passes it on. */
function fill(window: ReceiveWindow): void {
  const frame = {
    type: FrameType.Data,
    stream: 1,
    end: false,
    payload: ZEROS.subarray(0, window.ack.limit - window.ack.received),
  };
  window.receive(frame);
  window.consume(frameSize(frame), 0);
}

test('however visitors are spread over tunnels, their credit fits the isolate, and all of it comes back', () => {
  fc.assert(
    fc.property(fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 10, maxLength: 30 }), (counts) => {
      const whole = new Totals();
      const windows = counts.flatMap((count) => {
        const budget = new Budget(whole);
        return times(count, () => new ReceiveWindow(budget, 0));
      });
      for (let round = 0; round < 6; round++) windows.forEach(fill);
      expect(windows.reduce((sum, { ack }) => sum + ack.limit - ack.received, 0)).toBeLessThan(MAX_HELD_BYTES);
      for (const window of windows) window.release();
      expect(whole).toMatchObject({ heldBytes: 0, grownCredit: 0, windows: 0 });
    }),
    { numRuns: 20 },
  );
});

test('past the limit the tunnel that holds most gives way, and one that was reset stops counting', () => {
  const [greedy, modest] = [new Budget(), new Budget()];
  for (const budget of [greedy, modest]) renew(budget, 0);
  greedy.hold(MAX_HELD_BYTES - 1);
  expect(greedy.overdrawn).toBe(false);
  modest.hold(MiB);
  expect([greedy.overdrawn, modest.overdrawn]).toEqual([true, false]);
  modest.hold(8 * MiB);
  expect(modest.overdrawn).toBe(true);
  renew(modest, 10_000);
  expect(modest.overdrawn).toBe(false);
  release(modest);
});
