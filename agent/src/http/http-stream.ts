import type { Readable } from 'node:stream';
import type { Dispatcher } from 'undici';
import { type HeaderList, isRepeatable } from '../../../protocol/headers.ts';
import { ProtocolError } from '../../../protocol/link/close-codes.ts';
import { type Frame, FrameType } from '../../../protocol/link/frames.ts';
import type { Stream, StreamHandler } from '../../../protocol/link/stream.ts';
import { errorCode } from '../errors.ts';
import { fromNodeHeader } from '../upstream/header-text.ts';
import { HostPolicy } from '../upstream/host-policy.ts';
import type { Exchange } from './exchange.ts';
import { HostRefusalSniffer } from './host-refusal-sniffer.ts';
import { RequestBody } from './request-body.ts';
import type { ResponseSink } from './response-sink.ts';
import { ResponseWriter } from './response-writer.ts';
import { isWebpackScript, WebpackClientFix } from './webpack-client-fix.ts';

/** How a kept-alive connection fails when the upstream closed it just as it was used. */
const STALE_CONNECTION_CODES = ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'];

/** Carries one HTTP request to the upstream, and its answer back. */
export class HttpStream implements StreamHandler, Dispatcher.DispatchHandler {
  readonly #exchange: Exchange;
  readonly #writer: ResponseWriter;
  readonly #body: RequestBody | undefined;
  #sink: ResponseSink;
  #mayRepeat: boolean;
  #sentPublicHost = false;
  #abort: (() => void) | undefined;
  #resume: (() => void) | undefined;
  #visitorLeft = false;

  constructor(stream: Stream, exchange: Exchange, hasBody: boolean) {
    this.#exchange = exchange;
    this.#writer = new ResponseWriter(stream, exchange);
    this.#sink = this.#writer;
    this.#body = hasBody ? new RequestBody(stream) : undefined;
    this.#mayRepeat = isRepeatable(exchange.head.method, hasBody);
    exchange.upstream.turnstile.enter(this);
  }

  onFrame(frame: Frame): void {
    if (frame.type !== FrameType.Data) throw new ProtocolError(`frame type ${frame.type} in a request body`);
    this.#exchange.recorder?.requestData(frame.payload, frame.end);
    this.#body?.push(frame);
  }

  onDrain(): void {
    this.#resume?.();
  }

  onReset(): void {
    this.#visitorLeft = true;
    this.#exchange.upstream.turnstile.leave(this);
    this.#body?.breakOff();
    this.#abort?.();
    this.#writer.visitorLeft();
  }

  onConnect(abort: () => void): void {
    this.#abort = abort;
    if (this.#visitorLeft) abort();
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void, statusText: string): boolean {
    // The hub's runtime cannot pass on interim answers.
    if (status < 200) return true;
    this.#exchange.upstream.turnstile.leave(this);
    this.#resume = resume;
    if (this.#sentPublicHost && HostPolicy.mayBeRefusal(status)) {
      this.#sink = new HostRefusalSniffer(this.#writer, this.#exchange.upstream.hosts, () => this.#repeat());
    }
    this.#sink.head(status, statusText, raw.map(fromNodeHeader));
    return true;
  }

  onData(bytes: Buffer): boolean {
    return this.#sink.data(bytes);
  }

  onComplete(): void {
    this.#abort = undefined;
    this.#sink.end();
  }

  onError(error: Error): void {
    this.#exchange.upstream.turnstile.leave(this);
    if (this.#visitorLeft) return;
    const mayBeStale = !this.#writer.started && STALE_CONNECTION_CODES.includes(errorCode(error) ?? '');
    if (!(mayBeStale && this.#repeat())) this.#sink.fail(error);
  }

  /** Sends the request once more, where that is harmless. */
  #repeat(): boolean {
    if (!this.#mayRepeat) return false;
    this.#mayRepeat = false;
    setImmediate(() => this.#visitorLeft || this.send());
    return true;
  }

  send(): void {
    const { head, upstream } = this.#exchange;
    let headers: HeaderList = this.#exchange.requestHeaders();
    this.#sentPublicHost = upstream.hosts.isUndecided;
    this.#sink = this.#writer;
    if (isWebpackScript(upstream, head.target)) {
      this.#sink = new WebpackClientFix(this.#writer, upstream.dialer.target);
      headers = WebpackClientFix.askForPlainText(headers);
    }
    // The client takes any async iterable, though its types name only streams.
    const body = this.#body as Readable | undefined;
    upstream.pool.dispatch({ method: head.method, path: head.target, headers, body }, this);
  }
}
