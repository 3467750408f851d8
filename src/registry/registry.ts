import { DurableObject } from 'cloudflare:workers';
import type { ProxyState } from '../../protocol/entities.ts';
import { generateIdentity, identityOfName } from '../../protocol/identity.ts';
import { generateSecret, hashSecret } from '../../protocol/secrets.ts';
import { type Env, proxyObject } from '../env.ts';

type Row = { position: number; identity: string; name: string; traffic_limit: number | null; created_at: number };

/** The list of proxies. It is on the control path only. */
export class Registry extends DurableObject<Env> {
  readonly #sql = this.ctx.storage.sql;

  constructor(state: DurableObjectState, env: Env) {
    super(state, env);
    this.#sql.exec(`CREATE TABLE IF NOT EXISTS proxies (position INTEGER PRIMARY KEY AUTOINCREMENT,
      identity TEXT UNIQUE, name TEXT, traffic_limit INTEGER, created_at INTEGER, status TEXT)`);
  }

  async create(name = generateIdentity(), trafficLimit: number | null = null) {
    const identity = identityOfName(name);
    if (this.#find(identity)) return undefined;
    this.#sql.exec(
      'INSERT INTO proxies (identity, name, traffic_limit, created_at) VALUES (?, ?, ?, ?)',
      ...[identity, name, trafficLimit, Date.now()],
    );
    const { stored, shown } = newCredential();
    await proxyObject(this.env, identity).provision({ identity, name, trafficLimit }, stored);
    const proxy = await this.get(identity);
    return proxy && { ...proxy, ...shown };
  }

  async addCredential(identity: string) {
    const proxy = await this.get(identity);
    const { stored, shown } = newCredential();
    return proxy && (await proxyObject(this.env, identity).addCredential(stored)) ? { ...proxy, ...shown } : undefined;
  }

  async get(identity: string) {
    const row = this.#find(identity);
    return row && this.#describe(row);
  }

  list() {
    return Promise.all(Array.from(this.#sql.exec<Row>('SELECT * FROM proxies'), (row) => this.#describe(row)));
  }

  async remove(identity: string) {
    const proxy = await this.get(identity);
    if (proxy) await proxyObject(this.env, identity).destroy();
    this.#sql.exec('DELETE FROM proxies WHERE identity = ?', identity);
    return proxy;
  }

  report(identity: string, { status }: ProxyState): void {
    this.#sql.exec('UPDATE proxies SET status = ? WHERE identity = ?', status, identity);
  }

  #find(identity: string): Row | undefined {
    return this.#sql.exec<Row>('SELECT * FROM proxies WHERE identity = ?', identity).toArray()[0];
  }

  async #describe({ position, identity, name, traffic_limit, created_at }: Row) {
    const live = await proxyObject(this.env, identity).liveState();
    const state = { status: live?.status, traffic: live?.traffic };
    return { index: position, identity, name, traffic_limit, created_at: new Date(created_at).toISOString(), ...state };
  }
}

function newCredential() {
  const shown = { username: generateIdentity(), password: generateSecret() };
  return { shown, stored: { username: shown.username, passwordHash: hashSecret(shown.password) } };
}
