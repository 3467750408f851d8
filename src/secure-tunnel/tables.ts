export const SECURE_TUNNEL_TABLES = `
  CREATE TABLE secure_tunnels (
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
  );`;

export const ISSUER_COLUMNS = `
  -- Serials of who gave a secret out. Null in rows that are older than these columns.
  ALTER TABLE access_keys ADD COLUMN issuer_serial TEXT;
  ALTER TABLE secure_tunnels ADD COLUMN source_issuer TEXT;
  ALTER TABLE secure_tunnels ADD COLUMN destination_issuer TEXT;`;
