import type { Stream } from '../../../protocol/link/stream.ts';

/** What a bridge hands its visitors to. */
export interface Service {
  /** Gives a new stream its handler. */
  accept(stream: Stream): void;
  /** Winds down whatever would not end by itself. */
  drain(): void;
  close(): void;
}
