/** Which rules hold for a path. */
import { type GuardRules, hasWayIn, NO_GUARDS } from '../../protocol/guards.ts';
import { isAmbiguous, isUnder, lenientReadings } from '../../protocol/paths.ts';

export interface Scope {
  /** Empty for the tunnel as a whole. */
  prefix: string;
  rules: GuardRules;
  /** The tunnel's own ways in hold here too. */
  inherits: boolean;
}

/** The rules that hold on every path. */
export const everywhere = ({ allowCidrs, denyCidrs, rateCount, ratePeriodSeconds }: GuardRules): GuardRules => ({
  ...NO_GUARDS,
  allowCidrs,
  denyCidrs,
  rateCount,
  ratePeriodSeconds,
});

/** The whole tunnel first. */
export function scopesOf(rules: GuardRules): Scope[] {
  const { cors, webhooks, paths = [], openPaths = [] } = rules;
  return [
    { prefix: '', rules: { ...rules, allowCidrs: [], denyCidrs: [], rateCount: 0 }, inherits: false },
    ...paths.map(({ prefix, guards }) => ({
      prefix,
      rules: { ...guards, cors },
      inherits: !hasWayIn(guards) && !openPaths.includes(prefix),
    })),
    ...openPaths.map((prefix) => ({ prefix, rules: { ...NO_GUARDS, webhooks }, inherits: false })),
  ];
}

/** The longest prefix decides. A path that can be read in several ways must pass the guards of each. */
export function scopesFor<Found extends Scope>(scopes: Found[], path: string): Found[] {
  if (scopes.length === 1) return scopes;
  const chain = (matches: (prefix: string) => boolean) => {
    const matching = scopes
      .filter(({ prefix }) => !prefix || matches(prefix))
      .sort((a, b) => b.prefix.length - a.prefix.length);
    return matching.slice(0, matching.findIndex(({ inherits }) => !inherits) + 1);
  };
  const lenient = lenientReadings(path).flatMap((reading) => chain((prefix) => isUnder(reading, prefix.toLowerCase())));
  const found = new Set([...chain((prefix) => isUnder(path, prefix)), ...lenient]);
  return scopes.filter((scope) => found.has(scope) || (!scope.prefix && isAmbiguous(path)));
}
