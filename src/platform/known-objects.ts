/**
 * workerd gives each object that is called a file, and keeps it open for a while. So a local hub looks for that
 * file before it calls an object for a stranger. On Cloudflare an object that stores nothing leaves nothing.
 */
const MAX_KNOWN = 10_000;

const known = new Set<string>();

/** `files` serves the state folder, on a local hub only. */
export function exists(
  files: Fetcher | undefined,
  className: string,
  id: DurableObjectId,
  name: string,
): true | Promise<boolean> {
  if (!files || known.has(name)) return true;
  return files.fetch(`http://state/${className}/${id}.sqlite`, { method: 'HEAD' }).then(({ ok }) => {
    if (known.size >= MAX_KNOWN) known.clear();
    if (ok) known.add(name);
    return ok;
  });
}
