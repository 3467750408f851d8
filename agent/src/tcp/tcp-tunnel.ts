import { TCP_RESUME_WINDOW_MS } from '../../../protocol/link/limits.ts';
import { UsageError } from '../base/errors.ts';
import { DECLARED } from '../options/declarations.ts';
import type { TcpOptions } from '../options/generated.ts';
import { Tunnel, type TunnelOptions } from '../tunnel/tunnel.ts';
import { Dialer } from '../upstream/dialer.ts';
import { addressOf, requireTarget } from '../upstream/target.ts';
import { TcpService } from './tcp-service.ts';

export interface ExposeTcpOptions extends TunnelOptions, TcpOptions {
  /** A port on this machine. */
  port?: number;
  /** Instead of `port`: `host:22`, or the path of a Unix socket. */
  target?: string;
}

/** A tunnel for raw TCP, whose other end is `connect`. */
export class TcpTunnel extends Tunnel {
  readonly protocol = 'tcp';
  readonly #dialer: Dialer;
  readonly #service: TcpService;

  constructor(options: ExposeTcpOptions) {
    super(options);
    const { secret, resumeTimeoutMs = TCP_RESUME_WINDOW_MS } = options;
    const target = requireTarget(options);
    if (target.kind === 'folder') throw new UsageError('A folder is served over HTTP. Use "portspan http".');
    if (DECLARED.some(({ only, isGuard, libraryName }) => only === 'http' && isGuard && libraryName in options)) {
      throw new UsageError('A TCP tunnel can be guarded by address and expiry only.');
    }
    if (target.kind === 'tcp' && target.tls) {
      throw new UsageError('A TCP tunnel passes TLS through as it is. Give host:port.');
    }
    if (secret !== undefined && !/^[!-~]{16,256}$/.test(secret)) {
      throw new UsageError('A secret has 16 to 256 characters and no spaces. Leave it out to have one made.');
    }
    this.#dialer = new Dialer(target, options, (message) => this.emit('notice', message), addressOf(target));
    this.#service = new TcpService(this.#dialer, {
      secret,
      resumeTimeoutMs,
      onConnection: (summary) => this.emit('connection', summary),
    });
  }

  get target(): string {
    return this.#dialer.name;
  }

  /** Allows connecting, and nothing else. */
  get secret(): string {
    return this.#service.secret;
  }

  /** Emits a notice if the upstream takes no connections. Nothing calls this unasked, since some servers take only one. */
  async checkPort(): Promise<void> {
    await this.#dialer.dial().then(
      (socket) => socket.destroy(),
      (error) => this.#dialer.complain(error),
    );
  }

  async open(): Promise<this> {
    await this.connect(this.#service, `tcp ${this.target}`);
    return this;
  }
}

/**
 * Makes a local TCP service reachable with `connect`.
 *
 * @example
 * const { name, secret } = await exposeTcp({ port: 22 });
 */
export const exposeTcp = async (options: ExposeTcpOptions): Promise<TcpTunnel> => new TcpTunnel(options).open();
