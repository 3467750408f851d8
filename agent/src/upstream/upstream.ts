import Pool from 'undici/lib/dispatcher/pool.js';
import { nodeClock } from '../bridge/node-clock.ts';
import { toError } from '../errors.ts';
import { Dialer } from './dialer.ts';
import { FolderServer } from './folder-server.ts';
import { HostPolicy } from './host-policy.ts';
import type { UpstreamOptions } from './options.ts';
import { describeTarget, type Target } from './target.ts';
import { Turnstile } from './turnstile.ts';

/** Cloudflare's own limit. */
const MAX_HEADER_BYTES = 128 * 1024;

/** A local HTTP service, and warm connections to it. */
export class Upstream {
  readonly dialer: Dialer;
  readonly hosts: HostPolicy;
  readonly pool: Pool;
  readonly turnstile = new Turnstile(nodeClock);
  readonly #files: FolderServer | undefined;

  constructor(target: Target, options: UpstreamOptions, notify: (message: string) => void) {
    this.#files = target.kind === 'folder' ? new FolderServer(target.path, options.spa ?? false) : undefined;
    const dialled: Target = this.#files ? { kind: 'socket', path: this.#files.socketPath } : target;
    this.dialer = new Dialer(dialled, options, notify, describeTarget(target));
    this.hosts = new HostPolicy(target, options.hostHeader ?? 'auto', (host) =>
      notify(`${describeTarget(target)} refuses the public Host, so it now gets "Host: ${host}" (see --host-header).`),
    );
    // The origin is never dialled. The visitor decides how long to wait, so there are no timeouts.
    this.pool = new Pool('http://upstream', {
      connect: (_, done) =>
        this.dialer.dial().then(
          (socket) => done(null, socket),
          (error) => done(toError(error), null),
        ),
      headersTimeout: 0,
      bodyTimeout: 0,
      maxHeaderSize: MAX_HEADER_BYTES,
    });
  }

  async open(): Promise<void> {
    await this.#files?.listen();
  }

  close(): Promise<void> {
    this.#files?.close();
    return this.pool.destroy().catch(() => {});
  }
}
