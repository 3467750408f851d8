import type { HeaderList } from '../../../protocol/headers.ts';
import type { HostPolicy } from '../upstream/host-policy.ts';
import type { ResponseSink } from './response-sink.ts';

const MAX_HELD_BYTES = 256 * 1024;
const MAX_HELD_MS = 250;

/** Holds a 400 or 403 for a moment, to see whether it is a dev server refusing the public Host. */
export class HostRefusalSniffer implements ResponseSink {
  readonly #next: ResponseSink;
  readonly #hosts: HostPolicy;
  readonly #repeat: () => boolean;
  #sendHead: (() => void) | undefined;
  #body: Buffer = Buffer.alloc(0);
  #timer: NodeJS.Timeout | undefined;

  /** `repeat` sends the request again if it can, and says whether it did. */
  constructor(next: ResponseSink, hosts: HostPolicy, repeat: () => boolean) {
    this.#next = next;
    this.#hosts = hosts;
    this.#repeat = repeat;
  }

  head(status: number, statusText: string, headers: HeaderList): void {
    this.#sendHead = () => this.#next.head(status, statusText, headers);
    this.#timer = setTimeout(() => this.#release(), MAX_HELD_MS);
  }

  data(bytes: Uint8Array): boolean {
    if (!this.#sendHead) return this.#next.data(bytes);
    this.#body = Buffer.concat([this.#body, bytes]);
    if (this.#body.length > MAX_HELD_BYTES) this.#release();
    return true;
  }

  end(): void {
    clearTimeout(this.#timer);
    if (this.#sendHead && this.#hosts.learnFrom(this.#body) && this.#repeat()) return;
    this.#release();
    this.#next.end();
  }

  fail(error: unknown): void {
    this.#release();
    this.#next.fail(error);
  }

  #release(): void {
    clearTimeout(this.#timer);
    if (!this.#sendHead) return;
    this.#hosts.learnFrom(this.#body);
    this.#sendHead();
    this.#sendHead = undefined;
    this.#next.data(this.#body);
  }
}
