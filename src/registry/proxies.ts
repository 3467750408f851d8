import { Failure } from '../../protocol/api/failure.ts';
import { type Caller, GUEST, scopeOf } from '../../protocol/api/permissions.ts';
import type { Credentials } from '../../protocol/authorization.ts';
import type { NewProxy } from '../../protocol/entities.ts';
import { generateIdentity, identityOfName } from '../../protocol/identity.ts';
import { generateSecret, hashSecret } from '../../protocol/secrets.ts';
import { proxyObject } from '../env.ts';
import { isHostnameAllowed } from '../hosts.ts';
import type { StoredCredential } from '../tunnel/proxy-store.ts';
import type { NewProxyRow, ProxyRow } from './proxy-table.ts';
import type { Services } from './services.ts';

const MAX_PROXIES = 1_000_000;

const notAvailable = () =>
  new Failure('proxy-not-available', 'You have no proxy of this name. "portspan proxy list" shows them.');

/** Creates and removes proxies: first their objects, then their rows, so that a listed proxy works. */
export class Proxies {
  readonly #services: Services;
  /** Identities whose object is being set up or torn down. Other requests run meanwhile. */
  readonly #creating = new Map<string, NewProxyRow>();
  readonly #removing = new Set<string>();

  constructor(services: Services) {
    this.#services = services;
  }

  /** By identity or name. Another owner's proxy looks like none at all. */
  require(caller: Caller, subject: string): ProxyRow {
    const row = this.#services.table.find(identityOfName(subject.toLowerCase()));
    if (!row || (scopeOf(caller) ?? row.owner) !== row.owner) throw notAvailable();
    return row;
  }

  async create(caller: Caller, wanted: NewProxy, sender: string): Promise<[ProxyRow, Credentials]> {
    const { env, table, events, gateway, tracker, upkeep } = this.#services;
    if (wanted.hostname && wanted.name) throw new Failure(400, 'Give a name or a hostname, not both.');
    if (wanted.hostname && (caller.identity === GUEST || !isHostnameAllowed(wanted.hostname, env))) {
      throw new Failure(
        403,
        `${wanted.hostname} is not allowed here. The hub's admin can list it in PORTSPAN_HOSTNAMES.`,
      );
    }
    const name = wanted.hostname ?? wanted.name ?? generateIdentity();
    const identity = identityOfName(name);
    // Only on purpose is a name spelled like a hostname's identity, and it must not keep that hostname from its user.
    const squatter = wanted.hostname && table.find(identity);
    if (squatter && squatter.name === identity) await this.remove(squatter, `stood in the way of ${name}`);
    if (table.find(identity) || this.#creating.has(identity)) {
      throw new Failure(409, `The name "${name}" is taken. Choose another.`);
    }
    const pending = [...this.#creating.values()];
    this.#checkQuota(caller, pending);
    const terms =
      caller.identity === GUEST
        ? gateway.termsFor(sender, wanted.traffic_limit ?? undefined, pending)
        : { sender: null, traffic_limit: wanted.traffic_limit ?? null, connection_limit: null };
    const planned = { identity, name, owner: caller.identity, ...terms };
    const [credentials, stored] = newCredentials(this.#issuerOf(caller));

    this.#creating.set(identity, planned);
    try {
      const allowance = tracker.bytesLeft(caller.identity) ?? null;
      const limits = { trafficLimit: terms.traffic_limit, connectionLimit: terms.connection_limit, allowance };
      await proxyObject(env, identity).provision({ identity, name, ...limits }, stored);
    } finally {
      this.#creating.delete(identity);
    }
    const row = table.insert(planned);
    events.add('proxy.created', identity, row.owner, name);
    if (caller.identity === GUEST) await upkeep.runIn(gateway.idleMs);
    await this.#noteCredential(stored, identity);
    return [row, credentials];
  }

  async addCredentials(caller: Caller, row: ProxyRow): Promise<Credentials> {
    const [credentials, stored] = newCredentials(this.#issuerOf(caller));
    const object = proxyObject(this.#services.env, row.identity);
    if (!(await object.addCredential(stored, this.#services.tracker.allowanceOf(row)))) throw notAvailable();
    this.#services.events.add('credential.issued', row.identity, row.owner, `for ${row.name}, to ${caller.identity}`);
    await this.#noteCredential(stored, row.identity);
    return credentials;
  }

  /** With `onlyIfInactive` the object has the last word, since a bridge may have just connected. */
  async remove(row: ProxyRow, reason: string, onlyIfInactive = false): Promise<ProxyRow | undefined> {
    const { env, table, events, tracker } = this.#services;
    const { identity } = row;
    if (this.#removing.has(identity) || table.find(identity)?.position !== row.position) return undefined;
    this.#removing.add(identity);
    try {
      const { destroyed, traffic } = await proxyObject(env, identity).destroy(onlyIfInactive);
      if (!destroyed) return undefined;
      // Its last bytes still count against its owner.
      const last = tracker.record(identity, { status: 'disconnected', traffic }) ?? row;
      table.delete(last);
      events.add('proxy.removed', identity, row.owner, `${row.name} ${reason}`);
      return last;
    } finally {
      this.#removing.delete(identity);
    }
  }

  #checkQuota({ identity: owner, quota }: Caller, pending: NewProxyRow[]): void {
    const { table, tracker } = this.#services;
    if (table.count({}) + pending.length >= MAX_PROXIES)
      throw new Failure(429, `The hub has ${MAX_PROXIES} proxies. Prune some.`);
    const held = table.count({ owner }) + pending.filter((row) => row.owner === owner).length;
    if (held >= (quota.proxies ?? MAX_PROXIES)) {
      throw new Failure(
        429,
        `This key's quota is ${quota.proxies} proxies. Remove one, or run "portspan proxy prune".`,
      );
    }
    if (tracker.bytesLeft(owner) === 0) {
      throw new Failure(
        'traffic-limit-exceeded',
        "This key has used its quota of bytes. Ask the hub's admin for more.",
      );
    }
  }

  #issuerOf({ identity, serial }: Caller): string {
    return identity === GUEST ? GUEST : (serial ?? this.#services.keyring.adminSerial);
  }

  async #noteCredential({ issuer = GUEST }: StoredCredential, proxy: string): Promise<void> {
    if (issuer === GUEST) return;
    const { table, keyring, upkeep } = this.#services;
    table.noteCredential({ key_serial: issuer, proxy });
    // The key may have been unregistered while the object was answering.
    if (!keyring.serials.includes(issuer)) await upkeep.revoke();
  }
}

function newCredentials(issuer: string): [Credentials, StoredCredential] {
  const credentials = { username: generateIdentity(), password: generateSecret() };
  return [credentials, { username: credentials.username, passwordHash: hashSecret(credentials.password), issuer }];
}
