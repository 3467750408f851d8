import { createHash } from 'node:crypto';
import type { Credentials } from '../../../protocol/authorization.ts';
import { checkWritable, homePath, readStored, writeStored } from './files.ts';

export interface ProxyAccess extends Credentials {
  identity: string;
  name: string;
}

/** Stored format, version 1. */
interface SavedProxy extends ProxyAccess {
  version: 1;
  hub: string;
  /** What the proxy was made for: its name, or the upstream of an unnamed tunnel. */
  purpose: string;
}

/** The proxy that a tunnel had last time, which is what keeps its URL the same. */
export class ProxySlot {
  readonly #hub: string;
  readonly #purpose: string;
  readonly #path: string;

  constructor(hub: string, purpose: string) {
    this.#hub = hub;
    this.#purpose = purpose;
    const digest = createHash('sha256').update(`${hub} ${purpose}`).digest('hex');
    this.#path = homePath('proxies', `${digest.slice(0, 24)}.json`);
  }

  load(): ProxyAccess | undefined {
    return readStored<SavedProxy>(this.#path, 1);
  }

  checkWritable(): void {
    checkWritable(this.#path);
  }

  save({ identity, name, username, password }: ProxyAccess): void {
    const saved: SavedProxy = {
      version: 1,
      hub: this.#hub,
      purpose: this.#purpose,
      identity,
      name,
      username,
      password,
    };
    writeStored(this.#path, saved);
  }
}
