import { type KeyObject, verify } from 'node:crypto';
import type { Grant, InvitationEntity, KeyEntity, Quota } from '../entities.ts';
import { generateSecret, hashSecret, matchesHash } from '../secrets.ts';
import { Failure } from './failure.ts';
import { fingerprintOf, parsePublicKey, toPem } from './public-key.ts';
import { INVITATION_PREFIX } from './sign-in-terms.ts';

const MAX_KEYS = 1000;
const MAX_INVITATIONS = 100;
const MAX_SPENT = 5000;

export interface StoredKey extends KeyEntity {
  serial: string;
}

/** Stored format, version 1. */
export interface KeyringData {
  version: 1;
  /** Signs tokens and nonces, so it cannot be stored hashed. */
  secret: string;
  lastIndex: number;
  keys: StoredKey[];
  invitations: (InvitationEntity & { codeHash: string })[];
  /** One-time values that have been used, each with the moment at which it expires anyway. */
  spent: Record<string, number>;
}

/** The authorized keys and open invitations of a hub or an agent. */
export class Keyring {
  readonly #save: (data: KeyringData) => void;
  readonly #parsed = new WeakMap<StoredKey, KeyObject>();
  #data: KeyringData;

  constructor(stored: KeyringData | undefined, save: (data: KeyringData) => void) {
    this.#save = save;
    this.#data = stored ?? { version: 1, secret: generateSecret(), lastIndex: 0, keys: [], invitations: [], spent: {} };
    if (!stored) save(this.#data);
  }

  get secret(): string {
    return this.#data.secret;
  }

  get keys(): KeyEntity[] {
    return this.#data.keys.map(withoutSerial);
  }

  get invitations(): InvitationEntity[] {
    return this.#openInvitations().map(({ codeHash: _, ...invitation }) => invitation);
  }

  find(identity: string): StoredKey | undefined {
    return this.#data.keys.find((key) => key.identity === identity);
  }

  findSigner(text: string, signature: Uint8Array): StoredKey | undefined {
    return this.#data.keys.find((stored) => {
      const key = this.#parsed.get(stored) ?? parsePublicKey(stored.key);
      this.#parsed.set(stored, key);
      const fits = Math.ceil((key.asymmetricKeyDetails?.modulusLength ?? 0) / 8) === signature.length;
      return fits && verify('sha256', Buffer.from(text), key, signature);
    });
  }

  register(identity: string, text: string, { permissions, quota }: Grant): KeyEntity {
    const parsed = readKey(text);
    const fingerprint = fingerprintOf(parsed);
    const { keys, lastIndex } = this.#data;
    if (this.find(identity)) {
      throw new Failure(409, `A key called "${identity}" exists. Unregister it, or choose another identity.`);
    }
    if (keys.some((key) => key.fingerprint === fingerprint)) {
      throw new Failure(409, 'This key is registered under another identity. Generate a new one.');
    }
    if (keys.length >= MAX_KEYS) throw new Failure(409, `There are ${MAX_KEYS} keys already. Unregister some.`);
    const created_at = new Date().toISOString();
    const key = { index: lastIndex + 1, identity, key: toPem(parsed), fingerprint, permissions, quota, created_at };
    this.#update({ lastIndex: key.index, keys: [...keys, { ...key, serial: generateSecret() }] });
    return key;
  }

  setQuota(identity: string, quota: Quota): KeyEntity {
    const key = { ...this.#require(identity), quota };
    this.#update({ keys: this.#data.keys.map((other) => (other.identity === identity ? key : other)) });
    return withoutSerial(key);
  }

  unregister(identity: string): KeyEntity {
    const key = this.#require(identity);
    this.#update({ keys: this.#data.keys.filter((other) => other !== key) });
    return withoutSerial(key);
  }

  invite({ permissions, quota }: Grant, lifetimeSeconds: number): InvitationEntity {
    const open = this.#openInvitations();
    if (open.length >= MAX_INVITATIONS) {
      throw new Failure(409, `${MAX_INVITATIONS} invitations are open. Withdraw some.`);
    }
    const code = INVITATION_PREFIX + generateSecret();
    const expires_at = new Date(Date.now() + lifetimeSeconds * 1000).toISOString();
    const invitation = { index: this.#data.lastIndex + 1, permissions, quota, expires_at };
    this.#update({
      lastIndex: invitation.index,
      invitations: [...open, { ...invitation, codeHash: hashSecret(code) }],
    });
    return { ...invitation, code };
  }

  withdraw(index: number): InvitationEntity {
    const invitation = this.invitations.find((open) => open.index === index);
    if (!invitation) throw new Failure(404, 'No open invitation has this index.');
    this.#update({ invitations: this.#openInvitations().filter((open) => open.index !== index) });
    return invitation;
  }

  /** A key that is refused leaves the invitation open. */
  redeem(code: string, identity: string, key: string): KeyEntity {
    const invitation = this.#openInvitations().find(({ codeHash }) => matchesHash(code, codeHash));
    if (!invitation) throw new Failure(401, 'This invitation is unknown, used or expired. Ask for a new one.');
    const registered = this.register(identity, key, invitation);
    this.withdraw(invitation.index);
    return registered;
  }

  /** False if `id` was spent before. */
  spend(id: string, expiresAt: number): boolean {
    if (Object.hasOwn(this.#data.spent, id)) return false;
    const current = Object.entries(this.#data.spent).filter(([, until]) => until >= Date.now());
    if (current.length >= MAX_SPENT) throw new Failure(429, 'Too many sign-ins at once. Try again in a minute.');
    this.#update({ spent: { ...Object.fromEntries(current), [id]: expiresAt } });
    return true;
  }

  #require(identity: string): StoredKey {
    const key = this.find(identity);
    if (!key) throw new Failure(404, 'No key has this identity. "portspan key list" shows them.');
    return key;
  }

  #openInvitations(): KeyringData['invitations'] {
    return this.#data.invitations.filter(({ expires_at }) => Date.parse(expires_at) > Date.now());
  }

  #update(changes: Partial<KeyringData>): void {
    const data = { ...this.#data, ...changes };
    this.#save(data);
    this.#data = data;
  }
}

const withoutSerial = ({ serial: _, ...key }: StoredKey): KeyEntity => key;

function readKey(text: string): KeyObject {
  try {
    return parsePublicKey(text);
  } catch (error) {
    throw new Failure(400, (error as Error).message);
  }
}
