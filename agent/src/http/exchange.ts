import { type HeaderList, headerValue, mapHeaders } from '../../../protocol/headers.ts';
import type { RequestHead } from '../../../protocol/link/messages.ts';
import type { RequestSummary } from '../bridge/events.ts';
import { toNodeHeader } from '../upstream/header-text.ts';
import type { Upstream } from '../upstream/upstream.ts';

/** One visitor's request, and how its headers change between the hub and the upstream. */
export class Exchange {
  readonly head: RequestHead;
  readonly upstream: Upstream;
  readonly #publicOrigin: string;
  readonly #startedAt = performance.now();
  #onDone: ((summary: RequestSummary) => void) | undefined;

  constructor(head: RequestHead, upstream: Upstream, onDone: (summary: RequestSummary) => void) {
    this.head = head;
    this.upstream = upstream;
    this.#onDone = onDone;
    this.#publicOrigin = `${headerValue(head.headers, 'x-forwarded-proto')}://${headerValue(head.headers, 'host')}`;
  }

  requestHeaders(): HeaderList {
    return this.upstream.hosts.applyToRequest(this.head.headers, this.#publicOrigin).map(toNodeHeader);
  }

  responseHeaders(headers: HeaderList): HeaderList {
    return mapHeaders(headers, (name, value) =>
      name === 'location' || name === 'content-location'
        ? this.upstream.hosts.applyToLocation(value, this.#publicOrigin)
        : value,
    );
  }

  /** Only the first call counts. */
  done(status: number, error?: string): void {
    const { fingerprint, method, target: path } = this.head;
    this.#onDone?.({ fingerprint, method, path, status, durationMs: performance.now() - this.#startedAt, error });
    this.#onDone = undefined;
  }
}
