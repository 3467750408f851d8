import { nodeClock } from '../base/node-clock.ts';
import { Connections } from './connections.ts';
import { checkLimits, Dialer } from './dialer.ts';
import { FolderServer } from './folder-server.ts';
import type { UpstreamOptions } from './options.ts';
import { describeTarget, type Target } from './target.ts';
import { Turnstile } from './turnstile.ts';

export interface UpstreamListener {
  notify(message: string): void;
  /** It refused or closed a connection. */
  onLoss(): void;
}

/** A local HTTP service, and the way to it. */
export class Upstream {
  readonly dialer: Dialer;
  readonly turnstile = new Turnstile(nodeClock);
  readonly connections: Connections;
  readonly #files: FolderServer | undefined;

  constructor(target: Target, options: UpstreamOptions, { notify, onLoss }: UpstreamListener) {
    checkLimits(target, options);
    this.#files = target.kind === 'folder' ? new FolderServer(target.path, options.spa ?? false) : undefined;
    const dialled: Target = this.#files ? { kind: 'socket', path: this.#files.socketPath } : target;
    this.dialer = new Dialer(dialled, options, notify, describeTarget(target));
    this.connections = new Connections(() => this.dialer.dial(), onLoss);
  }

  async open(): Promise<void> {
    await this.#files?.listen();
  }

  close(): Promise<void> {
    this.#files?.close();
    return this.connections.close();
  }
}
