import type { ProxyWithCredentials } from '../../../protocol/entities.ts';
import { UsageError } from '../errors.ts';
import { normalizeAddress } from './address.ts';
import { readEnvelope, sendRequest } from './request.ts';

export interface ConnectionOptions {
  address?: string;
  token?: string;
  signal?: AbortSignal;
}

export class Client {
  readonly address: string;
  readonly #options: ConnectionOptions;

  constructor(options: ConnectionOptions = {}) {
    const address = options.address ?? process.env.CONNECTION_ADDRESS;
    if (!address) throw new UsageError('No hub is set. Set CONNECTION_ADDRESS and CONNECTION_TOKEN.');
    this.address = normalizeAddress(address);
    this.#options = options;
  }

  readonly proxies = {
    create: (body: { name?: string }) => this.#post('/api/proxy/', body),
    addCredentials: (identity: string) => this.#post(`/api/proxy/${identity}/credential/`, {}),
  };

  async #post(path: string, body: unknown): Promise<ProxyWithCredentials> {
    const headers = { authorization: `Bearer ${this.#options.token ?? process.env.CONNECTION_TOKEN}` };
    const response = await sendRequest(this.address, path, {
      method: 'POST',
      headers,
      body,
      signal: this.#options.signal,
    });
    return (await readEnvelope<ProxyWithCredentials>(response))[0] as ProxyWithCredentials;
  }
}
