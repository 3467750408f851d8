/** What a bridge asks the hub to check before a visitor is paired. */
import ipaddr from 'ipaddr.js';
import { hashSecret } from './helpers/secrets.ts';

export const WEBHOOK_PROVIDERS = ['github', 'stripe', 'slack'] as const;
export const MAX_GUARD_ENTRIES = 256;

export interface GuardRules {
  /** Hashes from `hashCredential`, of `USER:PASSWORD` and of tokens. */
  basicHashes: string[];
  bearerHashes: string[];
  allowCidrs: string[];
  denyCidrs: string[];
  /** Requests from one address in a period; zero for no limit. */
  rateCount: number;
  ratePeriodSeconds: number;
  /** Each is `PROVIDER:SECRET`. */
  webhooks: string[];
}

export const NO_GUARDS: GuardRules = {
  basicHashes: [],
  bearerHashes: [],
  allowCidrs: [],
  denyCidrs: [],
  rateCount: 0,
  ratePeriodSeconds: 0,
  webhooks: [],
};

export const takesCredentials = ({ basicHashes, bearerHashes }: GuardRules): boolean =>
  basicHashes.length + bearerHashes.length > 0;

/** The kinds of guard that are set, by the names of their flags. */
export function guardNames(rules: GuardRules): string[] {
  const kinds = {
    'basic-auth': rules.basicHashes.length,
    bearer: rules.bearerHashes.length,
    'verify-webhook': rules.webhooks.length,
    'allow-cidr': rules.allowCidrs.length,
    'deny-cidr': rules.denyCidrs.length,
    'rate-limit': rules.rateCount,
  };
  return Object.entries(kinds).flatMap(([name, isSet]) => (isSet ? name : []));
}

/** Salted with the identity, so that replicas arrive at the same hash and other proxies do not. */
export const saltCredential = (identity: string, credential: string): string => `${identity} ${credential}`;
export const hashCredential = (identity: string, credential: string): string =>
  hashSecret(saltCredential(identity, credential));

export type Cidr = [ipaddr.IPv4 | ipaddr.IPv6, number];

/** A range, or one address. Nothing for the short and octal forms, which seldom mean what was intended. */
export function parseCidr(text: string): Cidr | undefined {
  const [, address = '', prefix] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? [];
  if (!ipaddr.IPv4.isValidFourPartDecimal(address) && !ipaddr.IPv6.isValid(address)) return undefined;
  const [written, parsed] = [ipaddr.parse(address), ipaddr.process(address)];
  const bitsOf = (of: Cidr[0]) => 8 * of.toByteArray().length;
  // An IPv4-mapped range becomes the IPv4 range, as visitors' addresses do.
  const length = Number(prefix ?? bitsOf(written)) - (bitsOf(written) - bitsOf(parsed));
  return length >= 0 && length <= bitsOf(parsed) ? [parsed, length] : undefined;
}

/** Deny wins. With any allow range, all else is denied. An address that cannot be read passes no rule. */
export function isAddressAllowed(text: string, allow: Cidr[], deny: Cidr[]): boolean {
  if (!ipaddr.isValid(text)) return false;
  const address = ipaddr.process(text);
  const contains = ([base, length]: Cidr) => base.kind() === address.kind() && address.match(base, length);
  return !deny.some(contains) && (allow.length === 0 || allow.some(contains));
}

export function splitWebhook(
  text: string,
): { provider: (typeof WEBHOOK_PROVIDERS)[number]; secret: string } | undefined {
  const [, name = '', secret] = /^(\w+):(.{1,256})$/s.exec(text) ?? [];
  const provider = WEBHOOK_PROVIDERS.find((known) => known === name.toLowerCase());
  return provider && secret ? { provider, secret } : undefined;
}

/** Why rules cannot be enforced, or nothing if they can. */
export function guardProblem(rules: GuardRules): string | undefined {
  const { basicHashes, bearerHashes, allowCidrs, denyCidrs, webhooks, rateCount, ratePeriodSeconds } = rules;
  const cidr = [...allowCidrs, ...denyCidrs].find((text) => !parseCidr(text));
  if (cidr !== undefined) return `"${cidr}" is no address range. Write it like 10.0.0.0/8 or 2001:db8::/32`;
  if (!webhooks.every(splitWebhook)) {
    return `A webhook guard is PROVIDER:SECRET, with one of ${WEBHOOK_PROVIDERS.join(', ')}`;
  }
  if (rateCount > 0 && ratePeriodSeconds === 0) return 'A rate limit needs a period';
  const entries = [basicHashes, bearerHashes, allowCidrs, denyCidrs, webhooks].flat().length;
  return entries > MAX_GUARD_ENTRIES ? `A tunnel may have ${MAX_GUARD_ENTRIES} guard entries` : undefined;
}
