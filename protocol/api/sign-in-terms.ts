/** What clients share with the servers that they sign in to. */

/** Lets `portspan login` tell an invitation from a token. */
export const INVITATION_PREFIX = 'invite-';

export const NONCE_PREFIX = 'portspan-sign-in/';

/** A nonce names its host, so that one server cannot have a client sign another's challenge. */
export const noncePrefixFor = (host: string): string => `${NONCE_PREFIX}${host}/`;

export const CONSOLE_LIFETIME_SECONDS = 12 * 3600;
