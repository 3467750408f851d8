/** The registry's tables. Entry N takes the database from version N to N + 1: add entries, and never change one. */
const MIGRATIONS = [
  `CREATE TABLE proxies (
     -- AUTOINCREMENT, so that an index is never used twice.
     position INTEGER PRIMARY KEY AUTOINCREMENT,
     identity TEXT NOT NULL UNIQUE,
     name TEXT NOT NULL,
     owner TEXT NOT NULL,
     -- For guests: a hash of who asked.
     sender TEXT,
     traffic_limit INTEGER,
     connection_limit INTEGER,
     created_at INTEGER NOT NULL,
     -- As last reported by the proxy's object.
     connected INTEGER NOT NULL DEFAULT 0,
     active_at INTEGER NOT NULL,
     user_read INTEGER NOT NULL DEFAULT 0,
     user_write INTEGER NOT NULL DEFAULT 0
   );
   CREATE INDEX proxies_by_owner ON proxies (owner, position);
   CREATE INDEX connected_proxies ON proxies (owner) WHERE connected;
   -- Which key was given credentials for which proxy, so that they can be revoked with it.
   CREATE TABLE credentials (
     key_serial TEXT NOT NULL,
     proxy TEXT NOT NULL,
     PRIMARY KEY (proxy, key_serial)
   ) WITHOUT ROWID;
   CREATE TABLE owners (
     owner TEXT PRIMARY KEY,
     proxies INTEGER NOT NULL DEFAULT 0,
     user_read INTEGER NOT NULL DEFAULT 0,
     user_write INTEGER NOT NULL DEFAULT 0
   ) WITHOUT ROWID;
   CREATE TABLE events (
     position INTEGER PRIMARY KEY AUTOINCREMENT,
     time INTEGER NOT NULL,
     type TEXT NOT NULL,
     subject TEXT NOT NULL,
     owner TEXT NOT NULL,
     detail TEXT NOT NULL
   );`,
  `CREATE TABLE secure_tunnels (
     position INTEGER PRIMARY KEY AUTOINCREMENT,
     identity TEXT NOT NULL UNIQUE,
     owner TEXT NOT NULL,
     thing_name TEXT,
     -- When it expires, or was closed.
     ends_at INTEGER NOT NULL,
     details TEXT NOT NULL
   );
   CREATE INDEX secure_tunnels_by_end ON secure_tunnels (ends_at);
   CREATE TABLE access_keys (
     position INTEGER PRIMARY KEY AUTOINCREMENT,
     identity TEXT NOT NULL UNIQUE,
     owner TEXT NOT NULL,
     owner_serial TEXT NOT NULL,
     created_at INTEGER NOT NULL
   );`,
  `-- Serials of who gave a secret out. Null in rows that are older than these columns.
   ALTER TABLE access_keys ADD COLUMN issuer_serial TEXT;
   ALTER TABLE secure_tunnels ADD COLUMN source_issuer TEXT;
   ALTER TABLE secure_tunnels ADD COLUMN destination_issuer TEXT;
   -- How much of the log each owner has, so that a full log costs only whoever has most.
   CREATE INDEX events_by_owner ON events (owner, position);
   CREATE TABLE event_shares (owner TEXT PRIMARY KEY, events INTEGER NOT NULL) WITHOUT ROWID;
   INSERT INTO event_shares SELECT owner, COUNT(*) FROM events GROUP BY owner;
   CREATE TRIGGER event_added AFTER INSERT ON events BEGIN
     INSERT INTO event_shares VALUES (new.owner, 1) ON CONFLICT DO UPDATE SET events = events + 1;
   END;
   CREATE TRIGGER event_dropped AFTER DELETE ON events BEGIN
     UPDATE event_shares SET events = events - 1 WHERE owner = old.owner;
     DELETE FROM event_shares WHERE owner = old.owner AND events = 0;
   END;`,
];

const VERSION_KEY = 'schema-version';

export function migrate(storage: DurableObjectStorage): void {
  const version = storage.kv.get<number>(VERSION_KEY) ?? 0;
  if (version > MIGRATIONS.length) throw new Error('The registry was written by a newer release. Update the hub.');
  if (version === MIGRATIONS.length) return;
  storage.transactionSync(() => {
    for (const migration of MIGRATIONS.slice(version)) storage.sql.exec(migration);
    storage.kv.put(VERSION_KEY, MIGRATIONS.length);
  });
}
