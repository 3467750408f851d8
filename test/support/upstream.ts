import { EventEmitter, once } from 'node:events';
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { type WebSocket, WebSocketServer } from 'ws';
import { listen } from './servers.ts';
import { sha256 } from './visit.ts';

/** Describes the request that it got. */
export const describeRequest: RequestListener = async (request, response) => {
  const body = await buffer(request).catch(() => undefined);
  const { method, url, headers } = request;
  if (body) response.end(JSON.stringify({ method, url, headers, length: body.length, sha256: sha256(body) }));
};

/** An upstream that describes requests and echoes WebSockets, except on paths that a test has claimed. */
export class TestUpstream {
  port = 0;
  readonly seen: string[] = [];
  readonly #claims = new EventEmitter();
  #paths = 0;

  async start(): Promise<this> {
    const server = createServer({ maxHeaderSize: 1 << 18, requestTimeout: 0 }, (request, response) => {
      this.seen.push(`${request.method} ${request.url}`);
      if (!this.#claims.emit(pathOf(request), request, response)) describeRequest(request, response);
    });
    const handleProtocols = (offered: Set<string>) => [...offered].at(-1) ?? false;
    new WebSocketServer({ server, handleProtocols }).on('connection', (socket, request) => {
      socket.on('error', () => {});
      if (this.#claims.emit(pathOf(request), request, socket)) return;
      socket.on('message', (data, binary) => socket.send(data, { binary }));
    });
    this.port = await listen(server);
    return this;
  }

  /** A new path that `listener` serves. */
  route(listener: RequestListener): string {
    const path = `/route-${++this.#paths}`;
    this.#claims.on(path, listener);
    return path;
  }

  /** A new path, and the first request for it, left for the test to answer. */
  expectRequest() {
    const path = this.route(() => {});
    return { path, arrived: once(this.#claims, path) as Promise<[IncomingMessage, ServerResponse]> };
  }

  expectSocket() {
    const { path, arrived } = this.expectRequest();
    return { path, arrived: arrived as unknown as Promise<[IncomingMessage, WebSocket]> };
  }
}

const pathOf = (request: IncomingMessage): string => request.url?.split('?')[0] ?? '';
