/**
 * The same collection, or now and then a copy, for one whose entries come and go with each request. V8 links each
 * table that a collection has used up to the next, so a single one in the old generation keeps all later entries
 * alive until a full collection. A copy cuts that chain.
 */
export function renewed<Member>(collection: Set<Member>): Set<Member>;
export function renewed<Key, Value>(collection: Map<Key, Value>): Map<Key, Value>;
export function renewed<Key, Value>(collection: Set<Key> | Map<Key, Value>): Set<Key> | Map<Key, Value> {
  if (Math.random() * (collection.size + 64) >= 1) return collection;
  return collection instanceof Set ? new Set(collection) : new Map(collection);
}
