import { Keyring, type KeyringData } from '../../protocol/api/keyring.ts';
import { SignIn } from '../../protocol/api/sign-in.ts';
import { weaknessOf } from '../../protocol/secrets.ts';
import type { Env } from '../env.ts';
import { AccessKeys } from '../secure-tunnel/access-keys.ts';
import { Catalog } from '../secure-tunnel/catalog.ts';
import { EventLog } from './event-log.ts';
import { Gateway } from './gateway.ts';
import { Proxies } from './proxies.ts';
import { ProxyTable } from './proxy-table.ts';
import { migrate } from './schema.ts';
import { Tracker } from './tracker.ts';
import { Upkeep } from './upkeep.ts';

/** The parts of the registry, put together. */
export class Services {
  readonly env: Env;
  readonly storage: DurableObjectStorage;
  readonly keyring: Keyring;
  readonly signIn: SignIn;
  readonly events: EventLog;
  readonly table: ProxyTable;
  readonly gateway: Gateway;
  readonly tracker: Tracker;
  readonly proxies = new Proxies(this);
  readonly catalog = new Catalog(this);
  readonly accessKeys = new AccessKeys(this);
  readonly upkeep = new Upkeep(this);

  constructor(storage: DurableObjectStorage, env: Env) {
    migrate(storage);
    const weakness = weaknessOf(env.PORTSPAN_ADMIN_TOKEN, 'PORTSPAN_ADMIN_TOKEN');
    if (weakness) console.warn(weakness);
    this.env = env;
    this.storage = storage;
    this.keyring = new Keyring(
      storage.kv.get<KeyringData>('keyring'),
      (data) => storage.kv.put('keyring', data),
      env.PORTSPAN_ADMIN_TOKEN,
    );
    this.signIn = new SignIn(this.keyring, env.PORTSPAN_ADMIN_TOKEN);
    this.events = new EventLog(storage.sql);
    this.table = new ProxyTable(storage.sql);
    this.gateway = new Gateway(env, this.table);
    this.tracker = new Tracker(env, this.table, this.keyring, this.events);
  }
}
