import Pool from 'undici/lib/dispatcher/pool.js';
import { toError } from '../errors.ts';
import { Dialer } from './dialer.ts';
import { HostPolicy } from './host-policy.ts';
import type { UpstreamOptions } from './options.ts';
import { describeTarget, type Target } from './target.ts';

/** Cloudflare's own limit. */
const MAX_HEADER_BYTES = 128 * 1024;
const COMPLAINT_INTERVAL_MS = 10_000;

/** A local HTTP service, and warm connections to it. */
export class Upstream {
  readonly dialer: Dialer;
  readonly hosts: HostPolicy;
  readonly pool: Pool;
  readonly #notify: (message: string) => void;
  #complainedAt = 0;

  constructor(target: Target, options: UpstreamOptions, notify: (message: string) => void) {
    this.#notify = notify;
    this.dialer = new Dialer(target, options);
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

  /** Tells the user what went wrong, though not for every request of a burst. */
  complain(error: unknown): string {
    const message = this.dialer.explain(error);
    if (Date.now() - this.#complainedAt > COMPLAINT_INTERVAL_MS) {
      this.#complainedAt = Date.now();
      this.#notify(message);
    }
    return message;
  }

  close(): void {
    this.pool.destroy().catch(() => {});
  }
}
