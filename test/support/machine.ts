import { atEnd, tempDir } from './cleanup.ts';
import { type Env, portspan } from './hub.ts';

/** A user's machine, on which commands run with one home. Any long-running agent is stopped at the end. */
export function machine(env: Env, home = tempDir(), cli = portspan) {
  const run = (line: string) => cli(['--json', ...line.split(' ')], { ...env, PORTSPAN_HOME: home }).finished();
  atEnd(() => run('boot down'));
  return { home, run, one: async (line: string) => (await run(line)).records[0] };
}
