export interface ReadLimits {
  /** Asked about each part, for a limit that several bodies share. */
  mayHold?(bytes: number): boolean;
  timeoutMs?: number;
}

/** A whole body, or nothing if it is too long, too slow or broken off. */
export async function readUpTo(
  request: Request,
  limit: number,
  { mayHold, timeoutMs = 30_000 }: ReadLimits = {},
): Promise<Uint8Array | undefined> {
  if (Number(request.headers.get('content-length')) > limit) return undefined;
  const parts: Uint8Array[] = [];
  let size = 0;
  const collector = new WritableStream<Uint8Array>({
    write(part) {
      size += part.length;
      if (size > limit || mayHold?.(part.length) === false) throw new Error('too large');
      parts.push(part);
    },
  });
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), timeoutMs);
  try {
    await request.body?.pipeTo(collector, { signal: deadline.signal });
    return Buffer.concat(parts);
  } catch {
    return undefined;
  } finally {
    clearTimeout(timer);
  }
}
