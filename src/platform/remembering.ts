const MAX_REMEMBERED = 1024;
/** A hostname's most. Visitors choose the keys. */
const MAX_KEY_LENGTH = 253;

/** `derive`, for a result that takes a hash, which would show in the cost of every request. */
export function remembering<Result>(derive: (key: string) => Result): (key: string) => Result {
  const results = new Map<string, Result>();
  return (key) => {
    const known = results.get(key);
    if (known !== undefined) return known;
    const result = derive(key);
    if (results.size >= MAX_REMEMBERED) results.clear();
    // A copy, since a piece of a URL would keep all of it.
    if (key.length <= MAX_KEY_LENGTH) results.set(structuredClone(key), result);
    return result;
  };
}
