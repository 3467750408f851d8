/** The memory that all of this process's streams share. */
import type { OnReadOpts, Socket } from 'node:net';
import { Budget } from '../../../protocol/link/budget.ts';
import { KiB } from '../../../protocol/link/limits.ts';

export const budget = new Budget();

const READ_BUFFER = Buffer.allocUnsafeSlow(64 * KiB);
const SMALL_READ_BUFFER = READ_BUFFER.subarray(0, 8 * KiB);

/** Socket options. A paused socket keeps what it has read, which nothing counts, so it reads little while memory is tight. */
export const sparingReads = (socketOf: () => Socket): { onread: OnReadOpts; readableHighWaterMark: number } => ({
  // Or Node would read on by itself.
  readableHighWaterMark: 1,
  onread: {
    buffer: () => (budget.isTight ? SMALL_READ_BUFFER : READ_BUFFER),
    callback(length) {
      const socket = socketOf();
      socket.push(Buffer.from(READ_BUFFER.subarray(0, length)));
      return socket.readableLength <= (budget.isTight ? 0 : READ_BUFFER.length);
    },
  },
});
