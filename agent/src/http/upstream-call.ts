import type { Dispatcher } from 'undici';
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
    this.#sink.head(status, statusText, raw.map(fromNodeHeader));
    return true;
  }

  onData(bytes: Buffer): boolean {
    this.#isPaused = !this.#sink.data(bytes);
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
