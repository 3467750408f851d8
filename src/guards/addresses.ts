import { type Cidr, type GuardRules, isAddressAllowed, parseCidr } from '../../protocol/guards.ts';
import { refuse } from '../platform/refuse.ts';
import { visitorAddress } from '../platform/visitor-address.ts';
import type { Arrival, Guard, Verdict } from './guard.ts';

const toCidrs = (texts: string[]): Cidr[] => texts.map(parseCidr).filter((cidr) => cidr !== undefined);

export const addresses = (({ allowCidrs, denyCidrs }: GuardRules) => {
  const [allow, deny] = [toCidrs(allowCidrs), toCidrs(denyCidrs)];
  if (allow.length + deny.length === 0) return undefined;
  return ({ request }: Pick<Arrival, 'request'>): Verdict =>
    isAddressAllowed(visitorAddress(request), allow, deny) ? undefined : refuse(request, 'address-not-allowed');
}) satisfies Guard;
