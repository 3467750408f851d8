/** The HTTP upgrade that opens a link. */

/** A secret that a bridge makes up at start: links that present the same one share their streams. */
export const BRIDGE_KEY_HEADER = 'portspan-bridge-key';

export const linkPath = (identity: string): string => `/api/link/${identity}/`;
