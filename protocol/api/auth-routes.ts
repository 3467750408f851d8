import * as z from 'zod';
import type { Keyring } from './keyring.ts';
import { type Route, route } from './route.ts';
import { rowsOf } from './rows.ts';
import { grantFields, QuotaSchema, TokenSchema } from './schemas.ts';
import type { SignIn } from './sign-in.ts';

const HOUR = 3600;
const DAY = 24 * HOUR;

/** What a hub does about sign-ins and keys, beyond what an agent does. */
export interface AuthListener {
  onSignIn?(identity: string | undefined): void;
  onKey?(change: 'registered' | 'changed' | 'unregistered', identity: string): Promise<void>;
}

const lifetime = (usual: number) =>
  z
    .int()
    .min(1)
    .max(30 * DAY)
    .default(usual)
    .describe('Seconds');
const newGrant = { permissions: grantFields.permissions, quota: QuotaSchema.default({}) };
const newKey = {
  identity: z
    .string()
    .regex(/^\w[\w.@+-]{0,63}$/, 'use up to 64 letters, digits and . _ @ + -, starting with a letter or digit'),
  key: z.string().max(8192).describe('An RSA public key, as PEM or an ssh-rsa line'),
};

const Key = z.object({
  index: z.int(),
  identity: z.string(),
  ...grantFields,
  fingerprint: z.string(),
  created_at: z.string(),
  key: z.string(),
});
const Invitation = z.object({ index: z.int(), ...grantFields, expires_at: z.string() });

export function authRoutes(signIn: SignIn, keyring: Keyring, listener: AuthListener = {}): Route[] {
  async function announce<Key extends { identity: string }>(
    change: 'registered' | 'changed' | 'unregistered',
    key: Key,
  ) {
    await listener.onKey?.(change, key.identity);
    return key;
  }

  return [
    route({
      method: 'GET',
      path: '/api/auth/challenge',
      summary: 'A nonce to sign, good once and for a minute',
      access: 'public',
      entity: z.object({ identity: z.string(), nonce: z.string() }),
      one: ({ url }) => signIn.challenge(url.host),
    }),
    route({
      method: 'POST',
      path: '/api/auth/verify',
      summary: 'Exchange a signed challenge for a token',
      access: 'public',
      body: z.strictObject({
        identity: z.string().max(64),
        signature: z.string().max(2048),
        expires_in: lifetime(HOUR),
      }),
      entity: TokenSchema,
      one({ body, url }) {
        let identity: string | undefined;
        try {
          const caller = signIn.verify(body.identity, body.signature, url.host);
          identity = caller.identity;
          return signIn.issue(caller, body.expires_in);
        } finally {
          listener.onSignIn?.(identity);
        }
      },
    }),
    route({
      method: 'GET',
      path: '/api/auth/inspect',
      summary: 'Who the token is, and what it may do',
      access: 'signed-in',
      entity: z.object({ identity: z.string(), ...grantFields, expires_at: z.string().nullable() }),
      one: ({ caller: { identity, permissions, quota, expiresAt } }) => ({
        identity,
        permissions,
        quota,
        expires_at: expiresAt ? new Date(expiresAt).toISOString() : null,
      }),
    }),
    route({
      method: 'POST',
      path: '/api/auth/token',
      summary: 'Another token for the caller, which lives no longer than this one',
      access: 'signed-in',
      body: z.strictObject({ expires_in: lifetime(HOUR) }),
      entity: TokenSchema,
      one: ({ caller, body }) => signIn.issue(caller, body.expires_in),
    }),
    route({
      method: 'POST',
      path: '/api/auth/redeem',
      summary: 'Register a key with an invitation',
      access: 'public',
      body: z.strictObject({ code: z.string().max(128), ...newKey }),
      entity: Key,
      one: ({ body }) => announce('registered', keyring.redeem(body.code, body.identity, body.key)),
    }),
    route({
      method: 'GET',
      path: '/api/engine/key',
      summary: 'List keys',
      access: 'MASTER',
      entity: Key,
      list: ({ from }) => rowsOf(keyring.keys, from),
    }),
    route({
      method: 'POST',
      path: '/api/engine/key',
      summary: 'Register a key',
      access: 'MASTER',
      body: z.strictObject({ ...newKey, ...newGrant }),
      entity: Key,
      one: ({ body }) => announce('registered', keyring.register(body.identity, body.key, body)),
    }),
    route({
      method: 'PATCH',
      path: '/api/engine/key/:identity',
      summary: "Replace a key's quota",
      access: 'MASTER',
      body: z.strictObject({ quota: QuotaSchema }),
      entity: Key,
      one: ({ subject, body }) => announce('changed', keyring.setQuota(subject, body.quota)),
    }),
    route({
      method: 'DELETE',
      path: '/api/engine/key/:identity',
      summary: 'Unregister a key, which ends its tokens and its links',
      access: 'MASTER',
      entity: Key,
      one: ({ subject }) => announce('unregistered', keyring.unregister(subject)),
    }),
    route({
      method: 'GET',
      path: '/api/engine/invitation',
      summary: 'List open invitations',
      access: 'MASTER',
      entity: Invitation,
      list: ({ from }) => rowsOf(keyring.invitations, from),
    }),
    route({
      method: 'POST',
      path: '/api/engine/invitation',
      summary: 'Make a one-time invitation',
      access: 'MASTER',
      body: z.strictObject({ ...newGrant, expires_in: lifetime(7 * DAY) }),
      entity: Invitation.extend({ code: z.string().optional() }),
      one: ({ body }) => keyring.invite(body, body.expires_in),
    }),
    route({
      method: 'DELETE',
      path: '/api/engine/invitation/:index',
      summary: 'Withdraw an invitation',
      access: 'MASTER',
      entity: Invitation,
      one: ({ subject }) => keyring.withdraw(Number(subject)),
    }),
  ];
}
