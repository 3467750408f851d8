const PREFLIGHT_SECONDS = 600;

const isListed = (origins: string[], origin: string | null): origin is string =>
  origin !== null && (origins.includes(origin) || origins.includes('*'));

/** A preflight carries no credentials, so it is answered before any are asked for. */
export function answerPreflight(origins: string[], { method, headers }: Request): Response | undefined {
  const wanted = method === 'OPTIONS' && headers.get('access-control-request-method');
  if (!wanted || !isListed(origins, headers.get('origin'))) return undefined;
  return new Response(null, {
    status: 204,
    headers: {
      'access-control-allow-methods': wanted,
      'access-control-allow-headers': headers.get('access-control-request-headers') ?? '',
      'access-control-max-age': String(PREFLIGHT_SECONDS),
    },
  });
}

/** Only an origin that is named may send cookies. */
export function markForCors(origins: string[], request: Request, response: Response): Response {
  if (response.status === 101) return response;
  const [origin, { headers }] = [request.headers.get('origin'), response];
  headers.append('vary', 'Origin');
  if (!isListed(origins, origin)) return response;
  headers.set('access-control-expose-headers', [...headers.keys()].filter((name) => name !== 'set-cookie').join(', '));
  headers.set('access-control-allow-origin', origins.includes(origin) ? origin : '*');
  if (origins.includes(origin)) headers.set('access-control-allow-credentials', 'true');
  else headers.delete('access-control-allow-credentials');
  return response;
}
