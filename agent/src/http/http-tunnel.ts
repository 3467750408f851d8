import { Tunnel, type TunnelOptions } from '../tunnel.ts';
import type { UpstreamOptions } from '../upstream/options.ts';
import { requireTarget } from '../upstream/target.ts';
import { Upstream } from '../upstream/upstream.ts';
import { HttpService } from './http-service.ts';

export interface ExposeOptions extends TunnelOptions, UpstreamOptions {
  /** A port on this machine. */
  port?: number;
  /** Instead of `port`: `host:3000`, `https://host:port`, or the path of a Unix socket. */
  target?: string;
}

/** A tunnel for HTTP and WebSockets. Make one yourself, rather than with `expose`, to hear its first events. */
export class HttpTunnel extends Tunnel {
  readonly #upstream: Upstream;

  constructor(options: ExposeOptions) {
    super(options);
    this.#upstream = new Upstream(requireTarget(options), options, (message) => this.emit('notice', message));
  }

  get target(): string {
    return this.#upstream.dialer.name;
  }

  async open(): Promise<this> {
    await this.connect(
      new HttpService(this.#upstream, (request) => this.emit('request', request)),
      `http ${this.target}`,
    );
    return this;
  }

  /** Emits a notice if the upstream takes no connections. */
  async checkUpstream(): Promise<void> {
    await this.#upstream.dialer.dial().then(
      (socket) => socket.destroy(),
      (error) => this.#upstream.dialer.complain(error),
    );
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
