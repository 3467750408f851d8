import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { errorMessage, PortspanError } from '../base/errors.ts';

/** The command after `--`, which lives as long as its tunnel. */
export class Companion {
  /** Resolves to an exit code as a shell would give it. */
  readonly exited: Promise<number>;
  readonly #child: ChildProcess;

  /** `keepStdoutClean` sends its output to standard error, for --json. */
  constructor([program = '', ...args]: string[], url: string, keepStdoutClean: boolean) {
    this.#child = spawn(program, args, {
      env: { ...process.env, PORTSPAN_URL: url },
      stdio: ['inherit', keepStdoutClean ? process.stderr : 'inherit', 'inherit'],
      // There, npm and its like are batch files.
      shell: process.platform === 'win32',
    });
    this.exited = once(this.#child, 'exit').then(
      ([code, signal]) => code ?? 128 + constants.signals[signal as NodeJS.Signals],
      (error) => {
        throw new PortspanError('command', `Cannot run ${program} (${errorMessage(error)}). Check its name.`);
      },
    );
  }

  stop(force: boolean): Promise<unknown> {
    this.#child.kill(force ? 'SIGKILL' : 'SIGTERM');
    return this.exited.catch(() => {});
  }
}
