export type Cancel = () => void;

/** Time as the state machines see it, so that tests can drive them without waiting. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number;
  after(milliseconds: number, run: () => void): Cancel;
  /** Runs once the work at hand is done, so that what it produced can share one message. */
  soon(run: () => void): void;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  after(milliseconds, run) {
    const timer = setTimeout(run, milliseconds);
    return () => clearTimeout(timer);
  },
  soon: (run) => void Promise.resolve().then(run),
};
