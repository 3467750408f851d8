/** Hides what looks like a credential, by the name that it goes under. */
import type { HeaderPairs } from './entities.ts';

export const MASK = '••••••';

const SECRET_NAME =
  /authorization|cookie|token|secret|passw|credential|session|signature|(^|api|access|private|[-_])keys?$|^(auth|code|sig|pwd|jwt)$/i;
const QUERY_PAIR = /(^|[?&#])([^=&#?\s]{1,100})=([^&#\s]+)/g;
const URL_PASSWORD = /(\/\/[^\s/:@"]*:)[^\s/@"]+@/g;
/** A string, which may be cut short, and the colon after it if it is a key. */
const JSON_STRING = /"(?:[^"\\]|\\.)*(?:"(\s*:\s*)?|$)/gs;
const JSON_TOKEN = /\s*(?:"(?:[^"\\]|\\.)*"?|[{}[\],:]|[^\s{}[\],:"]+)/sy;
const XML_ELEMENT = /(<([\w:.-]{1,100})(?:\s[^<>]{0,1000})?>)[^<]+/g;
/** For JSON inside a string inside JSON. */
const MAX_DEPTH = 4;

export const isSecretName = (name: string): boolean => SECRET_NAME.test(name);

function tolerantly(change: (text: string) => string, text: string): string {
  try {
    return change(text);
  } catch {
    return text;
  }
}

/** For a URL, or a form's body. A value may itself be JSON or a URL. */
export const maskQuery = (text: string, depth = 0): string =>
  text.replace(URL_PASSWORD, `$1${MASK}@`).replace(QUERY_PAIR, (pair, before: string, name: string, value: string) => {
    if (isSecretName(tolerantly(decodeURIComponent, name))) return `${before}${name}=${MASK}`;
    const plain = tolerantly(decodeURIComponent, value.replaceAll('+', ' '));
    const masked = depth < MAX_DEPTH ? maskText(plain, depth + 1) : plain;
    return masked === plain ? pair : `${before}${name}=${masked.split(MASK).map(encodeURIComponent).join(MASK)}`;
  });

/** Where the JSON value that starts here ends, or the text does. */
function endOfValue(text: string, start: number): number {
  let depth = 0;
  JSON_TOKEN.lastIndex = start;
  do {
    const token = JSON_TOKEN.exec(text)?.[0].trimStart();
    if (!token) return text.length;
    depth += Number(token === '{' || token === '[') - Number(token === '}' || token === ']');
  } while (depth > 0);
  return JSON_TOKEN.lastIndex;
}

/** In a body `code` is more often an error's than a credential, and a number of tokens is a count. */
const hidesSecret = (name: string, value: string): boolean =>
  isSecretName(name) &&
  name !== 'code' &&
  !/^(true|false|null)$/.test(value) &&
  !(/tokens|count/i.test(name) && /^\d+$/.test(value));

function maskJson(text: string, depth: number): string {
  let [masked, done] = ['', 0];
  for (const { 0: found, 1: colon, index } of text.matchAll(JSON_STRING)) {
    if (index < done) continue;
    const after = index + found.length;
    const plain: string = tolerantly(JSON.parse, found.slice(0, found.length - (colon?.length ?? 0)));
    if (colon) {
      const end = isSecretName(plain) ? endOfValue(text, after) : after;
      if (end > after && hidesSecret(plain, text.slice(after, end)))
        [masked, done] = [`${masked + text.slice(done, after)}"${MASK}"`, end];
    } else if (depth < MAX_DEPTH && /[="@]/.test(plain) && plain !== found) {
      const inner = maskText(plain, depth + 1);
      if (inner !== plain) [masked, done] = [masked + text.slice(done, index) + JSON.stringify(inner), after];
    }
  }
  return masked + text.slice(done);
}

/** For text of any kind: JSON, XML, and the URLs in them. */
export function maskText(text: string, depth = 0): string {
  if (/^(\w+:\/)?\/\S*$/.test(text)) return maskQuery(text, depth);
  return maskJson(text, depth).replace(XML_ELEMENT, (whole, tag: string, name: string) =>
    hidesSecret(name.replace(/.*:/, ''), '') && whole.trim() !== tag ? tag + MASK : whole,
  );
}

export function maskBody(text: string, contentType: string): string {
  const boundary = /^multipart\/.*boundary="?([^";]+)/i.exec(contentType)?.[1];
  if (!boundary)
    return /x-www-form-urlencoded/i.test(contentType) && !/^\s*[{[]/.test(text) ? maskQuery(text) : maskText(text);
  const maskPart = (part: string) => {
    const bodyAt = part.indexOf('\r\n\r\n') + 4;
    if (bodyAt < 4) return part;
    const head = part.slice(0, bodyAt);
    const name = /[;\s]name="?([^";\r\n]*)/i.exec(head)?.[1] ?? '';
    if (isSecretName(name)) return head + MASK;
    return /filename/i.test(head) && !/content-type:.*(json|xml)/i.test(head)
      ? part
      : head + maskText(part.slice(bodyAt));
  };
  const delimiter = `\r\n--${boundary}`;
  return text.split(delimiter).map(maskPart).join(delimiter);
}

/** For a body that need not be text, such as a form with a file in it. */
export function maskBytes(bytes: Uint8Array, contentType: string): Uint8Array {
  const encoder = new TextEncoder();
  try {
    return encoder.encode(
      maskBody(new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(bytes), contentType),
    );
  } catch {
    const asText = (of: Uint8Array) => Array.from(of, (byte) => String.fromCharCode(byte)).join('');
    const masked = maskBody(asText(bytes), contentType).replaceAll(MASK, asText(encoder.encode(MASK)));
    return Uint8Array.from(masked, (character) => character.charCodeAt(0));
  }
}

export const maskHeaders = (headers: HeaderPairs): HeaderPairs =>
  headers.map(([name, value]) => [
    name,
    isSecretName(name) ? MASK : /[?#@]/.test(value) ? maskQuery(value) : maskText(value),
  ]);

export const contentTypeOf = (headers: HeaderPairs): string =>
  headers.find(([name]) => name.toLowerCase() === 'content-type')?.[1] ?? '';

/** Puts back the secrets in a text that was edited while masked. Each goes where the text before it is still the same. */
export function unmask(edited: string, shown: string, original: string): string {
  const pieces = shown.split(MASK);
  const secrets: { before: string; value: string }[] = [];
  let at = 0;
  for (const [index, piece] of pieces.slice(0, -1).entries()) {
    const [start, next] = [at + piece.length, pieces[index + 1] ?? ''];
    const end = index === pieces.length - 2 ? original.length - next.length : original.indexOf(next, start);
    if (!original.startsWith(piece, at) || end < start) return edited;
    secrets.push({
      before: /[\w-]*\W*$/.exec(piece.slice(-80))?.[0].replace(/\s/g, '') ?? '',
      value: original.slice(start, end),
    });
    at = end;
  }
  return edited.replaceAll(MASK, (mask, offset: number) => {
    const before = edited.slice(Math.max(0, offset - 200), offset).replace(/\s/g, '');
    const index = secrets.findIndex((secret) => before.endsWith(secret.before));
    return index < 0 ? mask : (secrets.splice(index, 1)[0]?.value ?? mask);
  });
}
