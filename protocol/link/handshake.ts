/** The HTTP upgrade that opens a link. */

/** A secret that a bridge makes up at start: links that present the same one share their streams. */
export const BRIDGE_KEY_HEADER = 'portspan-bridge-key';

export const linkPath = (identity: string): string => `/api/link/${identity}/`;

/** On a bridge's link for one raw TCP visitor: `identity|fingerprint`. */
export const CLAIM_HEADER = 'portspan-claim';

/** A secret that a raw TCP visitor makes up for its stream, and presents on each of that stream's links. */
export const STREAM_KEY_HEADER = 'portspan-stream-key';

/** The hub names the bridge that claimed a visitor, and the visitor names it again to resume. */
export const BRIDGE_HEADER = 'portspan-bridge';

export const connectPath = (identity: string): string => `/api/connect/${identity}/`;
/** `tcp` or `udp`: from the hub when a secret is checked, and from the visitor on each link. Absent means `tcp`. */
export const PROTOCOL_HEADER = 'portspan-protocol';
