/** Hands a body to `write`, part by part. Rejects if that throws, or the body is too slow or broken off. */
export async function pipeBody(
  request: Request | Response,
  write: (part: Uint8Array) => void,
  timeoutMs = 30_000,
): Promise<void> {
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), timeoutMs);
  try {
    await request.body?.pipeTo(new WritableStream<Uint8Array>({ write }), { signal: deadline.signal });
  } finally {
    clearTimeout(timer);
  }
}

/** A whole body, or nothing if it is too long, too slow or broken off. */
export async function readUpTo(request: Request | Response, limit: number): Promise<Uint8Array | undefined> {
  if (Number(request.headers.get('content-length')) > limit) return undefined;
  const parts: Uint8Array[] = [];
  let size = 0;
  const collect = (part: Uint8Array) => {
    size += part.length;
    if (size > limit) throw new Error('too large');
    parts.push(part);
  };
  return pipeBody(request, collect).then(
    () => Buffer.concat(parts),
    () => undefined,
  );
}
