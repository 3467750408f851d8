const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
/** npm passes on the Ctrl-C that the terminal has already delivered, and that echo is not a second one. */
const ECHO_MS = 50;

/** Calls `stop` on Ctrl-C or SIGTERM, with `force` from the second time on. Returns the way to stop listening. */
export function onInterrupt(stop: (force: boolean) => void): () => void {
  let firstAt: number | undefined;
  const listener = () => {
    if (firstAt === undefined) {
      firstAt = Date.now();
      stop(false);
    } else if (!process.env.npm_command || Date.now() - firstAt > ECHO_MS) {
      stop(true);
    }
  };
  for (const signal of SIGNALS) process.on(signal, listener);
  return () => {
    for (const signal of SIGNALS) process.off(signal, listener);
  };
}
