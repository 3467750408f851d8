/** The socket on `GET /api/event/`, over which a hub pushes what happens. It hibernates, unlike an open response. */
import type { EventEntity, FreePlanUse, Traffic } from './entities.ts';

export const WATCH_SUBPROTOCOL = 'portspan.events.v1';
/** A browser can set no header on a WebSocket, so it offers its token as a second subprotocol. */
export const TOKEN_SUBPROTOCOL = 'bearer.';

/** The runtime answers this without waking anything. It is well inside the 100 s after which the edge drops a socket. */
export const WATCH_HEARTBEAT = 'portspan.events.v1 heartbeat';
export const WATCH_HEARTBEAT_MS = 45_000;

/** While a console is in view, a proxy with traffic tells it so this often. */
export const SAMPLE_INTERVAL_MS = 5_000;
/** For the whole hub: a twentieth of the free plan's requests. After that, traffic is heard of once a minute. */
export const MAX_SAMPLES_A_DAY = 5_000;

export interface WatchMessage {
  /** The first message says how many events there are so far. */
  total?: number;
  events?: EventEntity[];
  /** With `traffic=true`: a proxy's totals, whenever it reports them. */
  sample?: { identity: string; traffic: Traffic };
  free_plan?: FreePlanUse;
}
