import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { RequestHead } from '../../../protocol/link/messages.ts';
import type { HttpOptions } from '../options/generated.ts';
import { keepsStrangersOut } from '../tunnel/guard-rules.ts';
import { Tunnel, type TunnelOptions } from '../tunnel/tunnel.ts';
import { Router } from '../upstream/router.ts';
import { type FetchHandler, requireTarget } from '../upstream/target.ts';
import { HANDLER } from '../upstream/upstream.ts';
import { type App, appAt } from './app.ts';
import { headerEdit } from './header-edits.ts';
import { HttpService, type StartRecording } from './http-service.ts';
import { sendLocally } from './local-request.ts';

export interface ExposeOptions extends TunnelOptions, HttpOptions {
  /** A port on this machine. */
  port?: number;
  /** Instead of `port`: `host:3000`, `https://host:port`, or the path of a Unix socket, a folder or a file. */
  target?: string;
  /** Instead of either: a handler, which is served with no port. */
  fetch?: FetchHandler;
}

/** A tunnel for HTTP and WebSockets. Make one yourself, rather than with `expose`, to hear its first events. */
export class HttpTunnel extends Tunnel {
  readonly protocol = 'http';
  readonly #lists: boolean;
  readonly #router: Router<App>;
  readonly #service: HttpService;

  constructor(options: ExposeOptions) {
    super(options.fetch ? { purpose: `fetch ${process.cwd()}`, ...options } : options);
    this.#lists = options.list ?? false;
    const tunnel = {
      editRequest: headerEdit(options.requestHeaders, options.removeRequestHeaders),
      publicUrl: () => this.url,
      isGuarded: keepsStrangersOut(options),
      notify: (message: string) => this.emit('notice', message),
    };
    this.#router = new Router(options.fetch ? HANDLER : requireTarget(options), options.routes ?? {}, (to) =>
      appAt(to, options, tunnel),
    );
    this.#service = new HttpService(this.#router, {
      editRequest: tunnel.editRequest,
      editResponse: headerEdit(options.responseHeaders, options.removeResponseHeaders),
      onDone: (request) => this.emit('request', request),
    });
  }

  get target(): string {
    return this.#router.fallback.upstream.dialer.name;
  }

  async open(): Promise<this> {
    await this.connect(this.#service, `http ${this.target}`);
    return this;
  }

  /** Emits a notice for each upstream that takes no connections. */
  async checkUpstream(): Promise<void> {
    const check = ({ upstream: { dialer } }: App) =>
      dialer.dial().then(
        (socket) => socket.destroy(),
        (error) => dialer.complain(error),
      );
    await Promise.all(this.#router.all.map(check));
    const { target } = this.#router.fallback.upstream;
    const isFolder = target.kind === 'folder' && statSync(target.path, { throwIfNoEntry: false })?.isDirectory();
    if (isFolder && !this.#lists && !existsSync(join(target.path, 'index.html'))) {
      this.emit('notice', `${target.path} has no index.html, so its address shows nothing. --list shows its files.`);
    }
  }

  /** @internal */
  record(start: StartRecording): void {
    this.#service.startRecording = start;
  }

  /** @internal */
  replay(head: RequestHead, body: Uint8Array): Promise<void> {
    return sendLocally((stream) => this.#service.accept(stream, true), head, body);
  }
}

/**
 * Gives a local HTTP service a public URL.
 *
 * @example
 * await using tunnel = await expose({ port: 3000 });
 * console.log(tunnel.url);
 */
export const expose = async (options: ExposeOptions): Promise<HttpTunnel> => new HttpTunnel(options).open();
