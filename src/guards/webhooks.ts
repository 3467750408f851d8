import { REFUSAL_HEADER } from '../../protocol/refusals.ts';
import type { Webhook } from '../../protocol/webhook-providers.ts';
import { MAX_WEBHOOK_BYTES, mayPass, passes } from '../../protocol/webhooks.ts';
import { readUpTo } from '../platform/read-body.ts';
import { refuse } from '../platform/refuse.ts';
import type { Arrival, Guard } from './guard.ts';
import { readUnverified } from './unverified-bodies.ts';

export const webhookIn = ({ request, body = [] }: Arrival): Webhook => ({
  url: request.url,
  body,
  header: (name) => request.headers.get(name) ?? '',
});

/** Meta's handshake is unsigned. It reaches the app, but no answer other than its own challenge comes back. */
function admitMetaHandshake(arrival: Arrival): boolean {
  const { request } = arrival;
  const query = new URL(request.url).searchParams;
  const challenge =
    query.get('hub.mode') === 'subscribe' && query.has('hub.verify_token') && query.get('hub.challenge');
  if (
    !challenge ||
    request.method !== 'GET' ||
    request.headers.has('upgrade') ||
    [...query.keys()].some((name) => !/^hub[._]/.test(name))
  )
    return false;
  arrival.headers = { ...arrival.headers, 'accept-encoding': undefined, range: undefined };
  arrival.vet = async (answer) => {
    if (answer.headers.has(REFUSAL_HEADER)) return answer;
    const isEcho = answer.ok && new TextDecoder().decode(await readUpTo(answer, 1024)).trim() === challenge;
    return isEcho
      ? new Response(challenge, { headers: { 'x-content-type-options': 'nosniff' } })
      : refuse(request, 'signature-not-valid');
  };
  return true;
}

export const webhooks: Guard = (rules, { vigil }) => {
  if (rules.webhooks.length === 0) return undefined;
  const hasMeta = rules.webhooks.some((guard) => /^meta:/i.test(guard));
  return async (arrival) => {
    const [{ request }, now] = [arrival, vigil.clock.now()];
    if (hasMeta && admitMetaHandshake(arrival)) return undefined;
    const candidates = rules.webhooks.filter((guard) => mayPass(guard, webhookIn(arrival), now));
    if (candidates.length === 0) return refuse(request, 'signature-not-valid');
    arrival.body ??= await readUnverified(request, MAX_WEBHOOK_BYTES, vigil);
    if (!arrival.body) return refuse(request, 'body-too-large');
    arrival.verifiedBy = candidates.find((guard) => passes(guard, webhookIn(arrival), now));
    return arrival.verifiedBy ? undefined : refuse(request, 'signature-not-valid');
  };
};
