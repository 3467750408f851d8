import { createHash, createPublicKey, type KeyObject } from 'node:crypto';

const MIN_BITS = 2048;
const MAX_BITS = 8192;

/** PEM with the indentation and line ends that pasting leaves, as OpenSSL wants it. */
export function tidyPem(text: string): string | undefined {
  const [, label, body = ''] = /-----BEGIN ([A-Z ]+)-----(.*?)-----END \1-----/s.exec(text) ?? [];
  const lines = body.replace(/\s/g, '').match(/.{1,64}/g) ?? [];
  return label && [`-----BEGIN ${label}-----`, ...lines, `-----END ${label}-----`, ''].join('\n');
}

/** Reads PEM or an `ssh-rsa` line. Throws an error whose message says what is wrong. */
export function parsePublicKey(text: string): KeyObject {
  if (text.includes('PRIVATE KEY')) throw new Error('This is a private key. Send only the public one.');
  let key: KeyObject;
  try {
    const sshBlob = /(?:^|\s)ssh-rsa\s+(\S+)/.exec(text)?.[1];
    key = sshBlob ? fromSshBlob(Buffer.from(sshBlob, 'base64')) : createPublicKey(tidyPem(text) ?? '');
  } catch {
    throw new Error('This is not an RSA public key. Give PEM, or a line that starts with ssh-rsa.');
  }
  const bits = key.asymmetricKeyDetails?.modulusLength ?? 0;
  if (key.asymmetricKeyType !== 'rsa' || bits < MIN_BITS || bits > MAX_BITS) {
    throw new Error(`The key must be RSA, of ${MIN_BITS} to ${MAX_BITS} bits. "portspan key generate" makes one.`);
  }
  return key;
}

export const toPem = (key: KeyObject): string => key.export({ type: 'spki', format: 'pem' }).toString();

export function fingerprintOf(key: KeyObject): string {
  return createHash('sha256')
    .update(key.export({ type: 'spki', format: 'der' }))
    .digest('hex');
}

/** RFC 4253, section 6.6: the type, the exponent and the modulus, each after its length. */
function fromSshBlob(blob: Buffer): KeyObject {
  const fields: Buffer[] = [];
  for (let at = 0; at < blob.length; ) {
    const end = at + 4 + blob.readUInt32BE(at);
    if (end > blob.length) throw new Error('cut short');
    fields.push(blob.subarray(at + 4, end));
    at = end;
  }
  const [, e, n] = fields.map((field) => field.subarray(field[0] === 0 ? 1 : 0).toString('base64url'));
  return createPublicKey({ key: { kty: 'RSA', e, n }, format: 'jwk' });
}
