export const TERMS_AND_RETIRED_NAMES = `
  -- JSON, as last reported.
  ALTER TABLE proxies ADD COLUMN terms TEXT;
  CREATE TABLE retired_names (name TEXT NOT NULL UNIQUE);`;

export const PROXY_TABLES = `
  CREATE TABLE proxies (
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
  ) WITHOUT ROWID;`;
