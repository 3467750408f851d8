/** Checks and makes webhooks' signatures. A guard is written `PROVIDER:SECRET`. */
import { createHmac } from 'node:crypto';
import { type HeaderList, headerValue, mapHeaders } from './headers.ts';
import { sameSecret } from './helpers/secrets.ts';
import { PROVIDERS, type Provider, plain, textOf, type Webhook } from './webhook-providers.ts';

/** GitHub's own limit. */
export const MAX_WEBHOOK_BYTES = 25_000_000;
/** What most providers advise against replays. */
const MAX_AGE_MS = 300_000;
const MAX_HANDSHAKE_BYTES = 8192;
const GENERAL = /^([\w-]+):(sha1|sha256|sha384|sha512):(hex|base64|base64url):(.+)$/s;

function parse(guard: string): { provider: Provider; secret: string } | undefined {
  const [, typed = '', secret = ''] = /^(\w+):(.{1,256})$/s.exec(guard) ?? [];
  const name = typed.toLowerCase();
  const [, header, algorithm = '', encoding, key = ''] = (name === 'hmac' && GENERAL.exec(secret)) || [];
  if (header) {
    const more = { algorithm: () => algorithm, encoding: encoding as Provider['encoding'] };
    // Some senders put a label first, such as sha256=.
    const read = (webhook: Webhook) =>
      [webhook.header(header.toLowerCase()).replace(/^(sha\d+|v\d)=/i, '')].filter(Boolean);
    const write: Provider['write'] = (signature, _, webhook) => ({
      [header.toLowerCase()]: webhook.header(header.toLowerCase()).replace(read(webhook)[0] ?? '', signature),
    });
    return { provider: plain(header, '', { ...more, read, write }), secret: key };
  }
  // GitLab's newer signing tokens are Standard Webhooks.
  const row = name === 'gitlab' && secret.startsWith('whsec_') ? 'standard' : name;
  const provider = Object.hasOwn(PROVIDERS, row) && PROVIDERS[row];
  return provider ? { provider, secret } : undefined;
}

export function webhookProblem(guard: string): string | undefined {
  const { provider, secret = '' } = parse(guard) ?? {};
  if (!provider) {
    return `A webhook guard is PROVIDER:SECRET, with one of ${Object.keys(PROVIDERS).join(', ')}, or hmac:HEADER:sha256:hex:SECRET`;
  }
  if (provider === PROVIDERS.discord && !/^[0-9a-f]{64}$/i.test(secret))
    return "For discord, give the application's public key, in hex";
  return provider.key?.(secret).length === 0 ? 'This secret is base64, after whsec_. Copy it again' : undefined;
}

function* signedParts(provider: Provider, webhook: Webhook, time: string): Generator<Uint8Array | string> {
  yield provider.before?.(time, webhook) ?? '';
  yield* webhook.body;
}

function hmacOf(provider: Provider, secret: string, webhook: Webhook, parts: Iterable<Uint8Array | string>): string {
  const hmac = createHmac(provider.algorithm?.(webhook) ?? 'sha256', provider.key?.(secret) ?? secret);
  for (const part of parts) hmac.update(part);
  return hmac.digest(provider.encoding ?? 'hex');
}

function fieldsOf(webhook: Webhook): Record<string, unknown> {
  try {
    return JSON.parse(textOf(webhook)) ?? {};
  } catch {
    return {};
  }
}

const isFresh = (milliseconds: number, now: number): boolean => Math.abs(now - milliseconds) <= MAX_AGE_MS;

/** From the headers alone, so that a body which cannot pass need not be read. */
export function mayPass(guard: string, webhook: Webhook, now: number): boolean {
  const provider = parse(guard)?.provider;
  return (
    Boolean(provider?.read(webhook).length) && (!provider?.time || isFresh(1000 * Number(provider.time(webhook)), now))
  );
}

export function passes(guard: string, webhook: Webhook, now: number): boolean {
  const { provider, secret = '' } = parse(guard) ?? {};
  if (!provider || !mayPass(guard, webhook, now)) return false;
  const signed = () => signedParts(provider, webhook, provider.time?.(webhook) ?? '');
  const claims = provider
    .read(webhook)
    .map((claimed) => ((provider.encoding ?? 'hex') === 'hex' && !provider.check ? claimed.toLowerCase() : claimed));
  if (provider.check) return provider.check(claims[0] ?? '', secret, signed());
  const expected = (provider.texts?.(webhook).map((text) => [text]) ?? [signed()]).map((parts) =>
    hmacOf(provider, secret, webhook, parts),
  );
  return (
    claims.some((claimed) => expected.some((right) => sameSecret(claimed, right))) &&
    isFresh(Number(provider.sentAt?.(fieldsOf(webhook)) ?? now), now)
  );
}

export const webhookOf = (url: string, headers: HeaderList, body: Webhook['body']): Webhook => ({
  url,
  body,
  header: (name) => headerValue(headers, name) ?? '',
});

/** The headers with a signature that is good now, where the secret can make one. */
export function signedAnew(guard: string, headers: HeaderList, body: Webhook['body'], now: number): HeaderList {
  const { provider, secret = '' } = parse(guard) ?? {};
  if (!provider?.write) return headers;
  const [webhook, time] = [webhookOf('', headers, body), String(Math.floor(now / 1000))];
  const fresh = new Map(
    Object.entries(
      provider.write(hmacOf(provider, secret, webhook, signedParts(provider, webhook, time)), time, webhook),
    ),
  );
  return mapHeaders(headers, (name, value) => fresh.get(name) ?? value);
}

export function isHandshake(webhook: Webhook, size: number): boolean {
  const fields = size <= MAX_HANDSHAKE_BYTES ? fieldsOf(webhook) : {};
  return Object.values(PROVIDERS).some((provider) => provider.isHandshake?.(fields, webhook));
}
