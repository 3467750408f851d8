/** Hides what looks like a credential, by the name that it goes under. */
import type { HeaderPairs } from './entities.ts';

export const MASK = '••••••';

const SECRET_NAME =
  /authorization|cookie|token|secret|passw|credential|session|signature|(^|api|access|private|[-_])key$|^(auth|code|sig|pwd|jwt)$/i;
const QUERY_PAIR = /(^|[?&#])([^=&#?\s]{1,100})=([^&#\s]+)/g;
const JSON_PAIR = /("([^"\\]{1,100})"\s*:\s*)"(?:[^"\\]|\\.)*"/g;

export const isSecretName = (name: string): boolean => SECRET_NAME.test(name);

/** For a URL, or a form's body. */
export const maskQuery = (text: string): string =>
  text.replace(QUERY_PAIR, (pair, before: string, name: string) =>
    isSecretName(name) ? `${before}${name}=${MASK}` : pair,
  );

/** In a body `code` is more often an error's than a credential. */
export const maskJson = (text: string): string =>
  text.replace(JSON_PAIR, (pair, start: string, name: string) =>
    isSecretName(name) && name !== 'code' ? `${start}"${MASK}"` : pair,
  );

export function maskBody(text: string, contentType: string): string {
  return contentType.includes('x-www-form-urlencoded') ? maskQuery(text) : maskJson(text);
}

export const maskHeaders = (headers: HeaderPairs): HeaderPairs =>
  headers.map(([name, value]) => [
    name,
    isSecretName(name) ? MASK : /^(location|referer)$/i.test(name) ? maskQuery(value) : value,
  ]);

export const contentTypeOf = (headers: HeaderPairs): string =>
  headers.find(([name]) => name.toLowerCase() === 'content-type')?.[1] ?? '';
