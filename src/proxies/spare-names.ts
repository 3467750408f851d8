import { env } from 'cloudflare:workers';
import { identityOfName } from '../../protocol/identity.ts';
import { listOf } from '../platform/hosts.ts';

const KEY = 'retired-names';

/** On workers.dev, the generated names that have a Worker, and so an origin, of their own. */
export class SpareNames {
  readonly #storage: SyncKvStorage;

  constructor(storage: SyncKvStorage) {
    this.#storage = storage;
  }

  findFree(isTaken: (identity: string) => boolean): string | undefined {
    const spare = listOf(env.PORTSPAN_SPARE_NAMES);
    return spare.find((name) => !isTaken(identityOfName(name)) && !this.#retired.includes(name));
  }

  /** A URL that someone removed may have leaked, so no unnamed tunnel gets it again. */
  retire(name: string): void {
    if (listOf(env.PORTSPAN_SPARE_NAMES).includes(name)) this.#storage.put(KEY, [...new Set([...this.#retired, name])]);
  }

  get #retired(): string[] {
    return this.#storage.get(KEY) ?? [];
  }
}
