import { type HeaderList, headerValue, mapHeaders } from '../../../protocol/headers.ts';
import type { RequestHead } from '../../../protocol/link/messages.ts';
import type { RequestSummary } from '../bridge/events.ts';
import { toNodeHeader } from '../upstream/header-text.ts';
import type { Upstream } from '../upstream/upstream.ts';
import type { HeaderEdit } from './header-edits.ts';
import type { Recorder } from './recorder.ts';

/** What all the exchanges of a tunnel share. */
export interface ExchangeRules {
  editRequest: HeaderEdit;
  editResponse: HeaderEdit;
  onDone(summary: RequestSummary): void;
}

/** One visitor's request, and how its headers change between the hub and the upstream. */
export class Exchange {
  readonly head: RequestHead;
  readonly upstream: Upstream;
  readonly recorder: Recorder | undefined;
  readonly #rules: ExchangeRules;
  readonly #publicOrigin: string;
  readonly #startedAt = performance.now();
  #isDone = false;

  constructor(head: RequestHead, upstream: Upstream, rules: ExchangeRules, recorder: Recorder | undefined) {
    this.head = head;
    this.upstream = upstream;
    this.recorder = recorder;
    this.#rules = rules;
    this.#publicOrigin = `${headerValue(head.headers, 'x-forwarded-proto')}://${headerValue(head.headers, 'host')}`;
  }

  requestHeaders(): HeaderList {
    return this.#rules
      .editRequest(this.upstream.hosts.applyToRequest(this.head.headers, this.#publicOrigin))
      .map(toNodeHeader);
  }

  responseHeaders(headers: HeaderList): HeaderList {
    const isLocation = (name: string) => name === 'location' || name === 'content-location';
    const { hosts } = this.upstream;
    return this.#rules.editResponse(
      mapHeaders(headers, (name, value) =>
        isLocation(name) ? hosts.applyToLocation(value, this.#publicOrigin) : value,
      ),
    );
  }

  /** Only the first call counts. */
  done(status: number, error?: string): void {
    if (this.#isDone) return;
    this.#isDone = true;
    const { fingerprint, method, target: path } = this.head;
    this.#rules.onDone({ fingerprint, method, path, status, durationMs: performance.now() - this.#startedAt, error });
  }
}
