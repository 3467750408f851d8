import type { Dispatcher } from 'undici';
import { headerValue } from '../../../protocol/headers.ts';
import { fromNodeHeader } from '../upstream/header-text.ts';
import type { ResponseSink } from './response-sink.ts';

export interface CallListener {
  onAnswer(): void;
  /** Returns whether the error was dealt with. */
  onErrorBeforeAnswer(error: Error): boolean;
}

/** One request to the upstream, whose answer goes to a sink until the call is abandoned. */
export class UpstreamCall implements Dispatcher.DispatchHandler {
  readonly #sink: ResponseSink;
  readonly #listener: CallListener;
  #abort: (() => void) | undefined;
  #resume: (() => void) | undefined;
  #bytesToCome = Number.POSITIVE_INFINITY;
  #isPaused = false;
  #isAbandoned = false;

  constructor(sink: ResponseSink, listener: CallListener) {
    this.#sink = sink;
    this.#listener = listener;
  }

  resume(): void {
    if (!this.#isPaused) return;
    this.#isPaused = false;
    this.#resume?.();
  }

  abandon(): void {
    this.#isAbandoned = true;
    this.#abort?.();
  }

  onConnect(abort: () => void): void {
    this.#abort = abort;
    if (this.#isAbandoned) abort();
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void, statusText: string): boolean {
    // The hub's runtime cannot pass on interim answers.
    if (status < 200) return true;
    this.#resume = resume;
    this.#listener.onAnswer();
    const headers = raw.map(fromNodeHeader);
    this.#bytesToCome = Number(headerValue(headers, 'content-length') ?? Number.POSITIVE_INFINITY);
    this.#sink.head(status, statusText, headers);
    return true;
  }

  onData(bytes: Buffer): boolean {
    this.#bytesToCome -= bytes.length;
    // Paused on the last piece, the client would take the upstream's hang-up for a broken answer.
    this.#isPaused = !this.#sink.data(bytes) && this.#bytesToCome !== 0;
    return !this.#isPaused;
  }

  onComplete(): void {
    this.#abort = undefined;
    this.#sink.end();
  }

  onError(error: Error): void {
    this.#abort = undefined;
    if (this.#isAbandoned) return;
    if (this.#resume || !this.#listener.onErrorBeforeAnswer(error)) this.#sink.fail(error);
  }
}
