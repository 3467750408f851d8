import { type ChildProcessWithoutNullStreams, type SpawnOptions, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { atEnd } from './cleanup.ts';

/** A process whose output can be waited for. It is killed at the end if it still runs. */
export class Child {
  readonly process: ChildProcessWithoutNullStreams;
  readonly exited: Promise<number | null>;
  stdout = '';
  stderr = '';
  readonly #changes = new EventEmitter().setMaxListeners(0);
  #running = true;

  constructor(command: string, args: string[], options: SpawnOptions = {}) {
    const env = { ...process.env, ...options.env };
    this.process = spawn(command, args, { ...options, env, stdio: 'pipe' });
    for (const name of ['stdout', 'stderr'] as const) {
      this.process[name].setEncoding('utf8').on('data', (text) => {
        this[name] += text;
        this.#changes.emit('change');
      });
    }
    this.process.stdin.on('error', () => {});
    this.exited = once(this.process, 'close').then(([code]) => {
      this.#running = false;
      this.#changes.emit('change');
      return code;
    });
    atEnd(() => this.kill(options.detached));
  }

  /** The JSON Lines printed so far. */
  get records() {
    const lines = this.stdout.split('\n').slice(0, -1);
    return lines.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line));
  }

  async until<Found>(find: () => Found): Promise<NonNullable<Found>> {
    for (;;) {
      const found = find();
      if (found) return found;
      if (!this.#running) throw new Error(`The process ended first:\n${this.stdout}\n${this.stderr}`);
      await once(this.#changes, 'change');
    }
  }

  prints(pattern: RegExp): Promise<RegExpExecArray> {
    return this.until(() => pattern.exec(`${this.stdout}\n${this.stderr}`));
  }

  /** The `count`th record that has these fields. */
  record(fields: Record<string, unknown>, count = 1) {
    const matches = (record: Record<string, unknown>) =>
      Object.entries(fields).every(([name, value]) => record[name] === value);
    return this.until(() => this.records.filter(matches)[count - 1]);
  }

  async finished() {
    const code = await this.exited;
    return { code, stdout: this.stdout, stderr: this.stderr, records: this.records };
  }

  /** `group` also ends the children of a process that was started detached. */
  async kill(group = false): Promise<void> {
    const { pid } = this.process;
    if (!this.#running || !pid) return;
    try {
      process.kill(group ? -pid : pid, 'SIGKILL');
    } catch {
      // It has only just ended.
    }
    await this.exited;
  }
}
