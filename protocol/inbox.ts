/** What hub and agent agree on about an inbox. */
export const INBOX_ID_HEADER = 'portspan-inbox-id';
/** In ISO 8601. Only a request that was stored has it. */
export const RECEIVED_AT_HEADER = 'portspan-inbox-received-at';

export const MAX_INBOX_PREFIXES = 32;
export const MAX_INBOX_AGE_MS = 7 * 86_400_000;

export interface Amount {
  count: number;
  bytes: number;
}

/** The hub's stays inside the 5 GB that Cloudflare's free plan stores. */
export const INBOX_LIMITS: Record<'inbox' | 'owner' | 'hub', Amount> = {
  inbox: { count: 10_000, bytes: 250e6 },
  owner: { count: 50_000, bytes: 1e9 },
  hub: { count: 200_000, bytes: 4e9 },
};
