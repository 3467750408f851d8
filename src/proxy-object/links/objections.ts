import { allRules, asksForSignIn, NO_GUARDS } from '../../../protocol/guards.ts';
import { MAX_INBOX_PREFIXES } from '../../../protocol/inbox.ts';
import type { Greeting } from '../../../protocol/link/messages.ts';
import { REFUSALS } from '../../../protocol/refusals.ts';
import type { ProxyRecord } from '../state/proxy-store.ts';

/** Why a proxy at `url` cannot have what its bridge asks for, or nothing. */
export function objectionTo(
  { guards = NO_GUARDS, inbox = [] }: Greeting,
  record: ProxyRecord,
  url: string,
): string | undefined {
  if (allRules(guards).some(asksForSignIn) && new URL(url).pathname !== '/') return REFUSALS['origin-required'].detail;
  // Only a guest's proxy has a limit on connections.
  if (inbox.length > 0 && record.connectionLimit !== null)
    return "Guests have no inbox. Ask the hub's admin for an invitation";
  return inbox.length > MAX_INBOX_PREFIXES ? `An inbox may cover ${MAX_INBOX_PREFIXES} prefixes` : undefined;
}
