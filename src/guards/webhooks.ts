import { refuse } from '../platform/refuse.ts';
import type { Guard } from './guard.ts';
import { webhookVerifier } from './signatures.ts';
import { readUnverified } from './unverified-bodies.ts';

/** GitHub's own limit. */
const MAX_WEBHOOK_BYTES = 25_000_000;

export const webhooks: Guard = (rules, { vigil }) => {
  if (rules.webhooks.length === 0) return undefined;
  return async (arrival) => {
    const { request } = arrival;
    const verify = webhookVerifier(rules.webhooks, request.headers, vigil.clock.now());
    if (!verify) return refuse(request, 'signature-not-valid');
    arrival.body ??= await readUnverified(request, MAX_WEBHOOK_BYTES, vigil);
    if (!arrival.body) return refuse(request, 'body-too-large');
    return verify(arrival.body) ? undefined : refuse(request, 'signature-not-valid');
  };
};
