import { GROWTH_BUDGET, MAX_HELD_BYTES } from './limits.ts';

/** The memory that a set of streams shares. */
export class Budget {
  /** Credit that no window has grown into yet. */
  freeCredit = GROWTH_BUDGET;
  /** Bytes waiting to be sent, acknowledged or passed on. */
  heldBytes = 0;

  get overdrawn(): boolean {
    return this.heldBytes > MAX_HELD_BYTES;
  }
}
