import { readUpTo } from '../../platform/read-body.ts';
import { type Client, ClientSchema, isFetchableClientId } from './client-rules.ts';

const MAX_DOCUMENT_BYTES = 8192;
const TIMEOUT_MS = 5_000;

export async function readJson(source: Request | Response): Promise<Record<string, unknown> | undefined> {
  try {
    return JSON.parse(new TextDecoder().decode(await readUpTo(source, MAX_DOCUMENT_BYTES)));
  } catch {
    return undefined;
  }
}

/** Anyone may register anything, so the id can hold the registration itself, and strangers fill no table. */
export const idOf = (client: Client): string => Buffer.from(JSON.stringify(client)).toString('base64url');

export const isDocumentUrl = (id: string): boolean => id.includes(':');

export async function findClient(id: string): Promise<Client | undefined> {
  if (!isDocumentUrl(id))
    return ClientSchema.safeParse(await readJson(new Response(Buffer.from(id, 'base64url')))).data;
  if (!isFetchableClientId(id)) return undefined;
  const init = {
    redirect: 'manual',
    headers: { accept: 'application/json', 'user-agent': 'portspan' },
    signal: AbortSignal.timeout(TIMEOUT_MS),
  };
  const document = await fetch(id, init).then(
    (response) => (response.status === 200 ? readJson(response) : undefined),
    () => undefined,
  );
  return document?.client_id === id ? ClientSchema.safeParse(document).data : undefined;
}
