import { ProtocolError } from '../../../protocol/link/close-codes.ts';
import type { Frame } from '../../../protocol/link/frames.ts';
import { RequestHead } from '../../../protocol/link/messages.ts';
import type { Stream, StreamHandler } from '../../../protocol/link/stream.ts';
import type { RequestSummary } from '../bridge/events.ts';
import type { Service } from '../bridge/service.ts';
import type { Upstream } from '../upstream/upstream.ts';
import { Exchange } from './exchange.ts';
import { HttpStream } from './http-stream.ts';
import { SocketStream } from './socket-stream.ts';

/** Serves HTTP and WebSocket visitors from an upstream. */
export class HttpService implements Service {
  readonly #upstream: Upstream;
  readonly #onRequest: (summary: RequestSummary) => void;
  readonly #sockets = new Set<SocketStream>();
  #draining = false;

  constructor(upstream: Upstream, onRequest: (summary: RequestSummary) => void) {
    this.#upstream = upstream;
    this.#onRequest = onRequest;
  }

  accept(stream: Stream): void {
    stream.handler = {
      onFrame: (frame) => {
        stream.handler = this.#serve(stream, frame);
      },
      onReset() {},
    };
  }

  drain(): void {
    this.#draining = true;
    for (const socket of this.#sockets) socket.goAway();
  }

  close(): Promise<unknown> {
    return this.#upstream.close();
  }

  #serve(stream: Stream, frame: Frame): StreamHandler {
    const head = RequestHead.decode(frame.payload);
    // An absolute target would ask an upstream that is itself a proxy to go elsewhere.
    if (!head.target.startsWith('/')) throw new ProtocolError('a request target starts with a slash');
    stream.consume(frame);
    const exchange = new Exchange(head, this.#upstream, this.#onRequest);
    if (!head.websocket) return new HttpStream(stream, exchange, !frame.end);
    const socket = new SocketStream(stream, exchange, () => this.#sockets.delete(socket));
    this.#sockets.add(socket);
    if (this.#draining) socket.goAway();
    return socket;
  }
}
