import { createHmac } from 'node:crypto';
import { splitWebhook } from '../../protocol/guards.ts';
import { sameSecret } from '../../protocol/helpers/secrets.ts';

/** Both Stripe and Slack advise this against replays. */
const MAX_AGE_SECONDS = 300;

/** A request's claim: HMAC-SHA256 of `prefix` and the body is one of `signatures`, in hex. */
interface Claim {
  prefix: string;
  signatures: string[];
  timestamp?: string;
}

const valuesOf = (header: string | null, name: string): string[] =>
  (header ?? '').split(/\s*,\s*/).flatMap((part) => (part.startsWith(`${name}=`) ? part.slice(name.length + 1) : []));

const CLAIMS = {
  github: (headers: Headers): Claim => ({
    prefix: '',
    signatures: valuesOf(headers.get('x-hub-signature-256'), 'sha256'),
  }),
  stripe(headers: Headers): Claim {
    const [timestamp = ''] = valuesOf(headers.get('stripe-signature'), 't');
    return { prefix: `${timestamp}.`, timestamp, signatures: valuesOf(headers.get('stripe-signature'), 'v1') };
  },
  slack(headers: Headers): Claim {
    const timestamp = headers.get('x-slack-request-timestamp') ?? '';
    return { prefix: `v0:${timestamp}:`, timestamp, signatures: valuesOf(headers.get('x-slack-signature'), 'v0') };
  },
};

/** A test for the body, or nothing if the headers alone show that no guard could accept it. */
export function webhookVerifier(
  webhooks: string[],
  headers: Headers,
  now: number,
): ((body: Uint8Array[]) => boolean) | undefined {
  const candidates = webhooks.flatMap((text) => {
    const webhook = splitWebhook(text);
    if (!webhook) return [];
    const { prefix, signatures, timestamp } = CLAIMS[webhook.provider](headers);
    const isFresh = timestamp === undefined || Math.abs(now / 1000 - Number(timestamp)) <= MAX_AGE_SECONDS;
    return isFresh && signatures.length > 0 ? [{ prefix, signatures, secret: webhook.secret }] : [];
  });
  if (candidates.length === 0) return undefined;
  return (body) =>
    candidates.some(({ prefix, signatures, secret }) => {
      const hmac = createHmac('sha256', secret).update(prefix);
      for (const part of body) hmac.update(part);
      const expected = hmac.digest('hex');
      return signatures.some((signature) => sameSecret(signature, expected));
    });
}
