import { connect, createServer, type Socket } from 'node:net';
import { Transform } from 'node:stream';
import { listen } from './servers.ts';

const delay = (milliseconds: number) =>
  new Transform({
    transform(bytes, _, done) {
      setTimeout(() => this.destroyed || this.push(bytes), milliseconds);
      done();
    },
    flush: (done) => void setTimeout(done, milliseconds),
  });

/** A loopback TCP relay that can cut and stall what passes through it. */
export class Relay {
  port = 0;
  /** While set, new connections are dropped. */
  down = false;
  /** Towards the target, and back. */
  readonly bytes = { up: 0, down: 0 };
  readonly #delayMs: number;
  readonly #pairs = new Set<[near: Socket, far: Socket]>();

  /** With a delay, which is each way, a link takes its path for a far one and compresses. */
  constructor(delayMs = 0) {
    this.#delayMs = delayMs;
  }

  get url(): string {
    return `http://127.0.0.1:${this.port}`;
  }

  get connections(): number {
    return this.#pairs.size;
  }

  async start(targetPort: number): Promise<this> {
    const server = createServer({ noDelay: true }, (near) => {
      if (this.down) return void near.destroy();
      const far = connect({ port: targetPort, host: '127.0.0.1', noDelay: true });
      const pair: [Socket, Socket] = [near, far];
      this.#pairs.add(pair);
      for (const [from, to] of [pair, [far, near]] as const) {
        from
          .on('error', () => {})
          .once(
            'close',
            () =>
              this.#pairs.delete(pair) &&
              (this.#delayMs ? setTimeout(() => to.destroySoon(), 2 * this.#delayMs) : to.destroySoon()),
          );
        from.on('data', ({ length }) => {
          this.bytes[from === near ? 'up' : 'down'] += length;
        });
        (this.#delayMs ? from.pipe(delay(this.#delayMs)) : from).pipe(to);
      }
    });
    this.port = await listen(server);
    return this;
  }

  /** Both ends see their connections break. */
  cut(): void {
    for (const socket of this.#detach().flat()) socket.destroy();
  }

  /** Only the dialling end sees it: the other still believes in its connection. */
  cutNearSide(): void {
    for (const [near] of this.#detach()) near.destroy();
  }

  /** Bytes vanish and neither end is told, as when a laptop sleeps. */
  silence(): void {
    this.#detach();
  }

  /** Holds all bytes back, until the returned function is called. */
  stall(): () => void {
    const sockets = [...this.#pairs].flat();
    for (const socket of sockets) socket.cork();
    return () => {
      for (const socket of sockets) socket.uncork();
    };
  }

  #detach(): [Socket, Socket][] {
    const pairs = [...this.#pairs];
    this.#pairs.clear();
    for (const socket of pairs.flat()) socket.unpipe().resume();
    return pairs;
  }
}
