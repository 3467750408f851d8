/** The numbers both ends of a link agree on. docs/limits.md explains them to users. */

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** The WebSocket subprotocol, which carries the version of everything in this folder. */
export const SUBPROTOCOL = 'portspan.v1';

export const MAX_MESSAGE_BYTES = 1 * MiB;
/** Room for Cloudflare's 128 KB of headers and 16 KB of URL, with a small body. */
export const MAX_PAYLOAD_BYTES = 256 * KiB;
/** A sender stops adding frames to a message once it is this long. */
export const BATCH_BYTES = 256 * KiB;

export const INITIAL_WINDOW = 64 * KiB;
/** What an HTTP stream may start with instead, each way, while memory is free. */
export const MAX_FIRST_WINDOW = 1 * MiB;
/** Enough for 50 MB/s over a round trip of 100 ms. */
export const MAX_WINDOW = 6 * MiB;
/** What the windows of one proxy may grow by, together: one stream may take a third of what is left. */
export const GROWTH_BUDGET = 3 * MAX_WINDOW;
/** All that the objects in one of the hub's isolates may hold, of its 128 MB. */
export const MAX_HELD_BYTES = 48 * MiB;

export const MAX_STREAMS = 2048;
/** Cloudflare's limit on a received WebSocket message. */
export const MAX_VISITOR_MESSAGE_BYTES = 32 * MiB;

export const PAIRING_WINDOW_MS = 8_000;
/** How long an acknowledgement waits for other frames to ride with. */
export const ACK_DELAY_MS = 500;
/** How long HTTP and WebSocket streams wait for their bridge's next link. */
export const RESUME_WINDOW_MS = 30_000;

/** The runtime answers this text on visitors' sockets too, so it must be one that no application sends. */
export const HEARTBEAT = 'portspan.v1 heartbeat 5f0c9e7a41d3';
export const HEARTBEAT_ANSWER = 'portspan.v1 alive 5f0c9e7a41d3';
export const HEARTBEAT_INTERVAL_MS = 10_000;
/** Two heartbeats may go unanswered. */
export const LINK_SILENCE_MS = 2.5 * HEARTBEAT_INTERVAL_MS;

/** How long a raw TCP stream waits for its next link, unless its ends are told otherwise. */
export const TCP_RESUME_WINDOW_MS = 60_000;
export const MAX_TCP_STREAMS = 256;
/** The one stream on a raw TCP visitor's link. */
export const TCP_STREAM_ID = 1;
