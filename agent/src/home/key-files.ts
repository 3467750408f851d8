import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { parsePublicKey, tidyPem, toPem } from '../../../protocol/api/public-key.ts';
import { errorMessage, PortspanError } from '../base/errors.ts';
import { readText, writePrivate } from './files.ts';

const KEY_BITS = 3072;

export const isInlineKey = (source: string): boolean => /-----BEGIN|^ssh-rsa /.test(source);

export const expandTilde = (path: string): string => path.replace(/^~(?=[/\\])/, homedir());

/** Reads an RSA key in PKCS#1 or PKCS#8, from a file or from the PEM text itself. */
export function loadPrivateKey(source: string, warn: (message: string) => void = () => {}): KeyObject {
  if (isInlineKey(source)) return parsePrivateKey(source, 'The key');
  const path = expandTilde(source);
  const key = parsePrivateKey(readText(path), path);
  if (process.platform !== 'win32' && statSync(path).mode & 0o077) {
    warn(`Others on this machine can read ${path}. Run: chmod 600 "${path}"`);
  }
  return key;
}

/** The PEM of a public key, or of a private key's public half. */
export function loadPublicKey(source: string): string {
  const text = isInlineKey(source) ? source : readText(expandTilde(source));
  const label = isInlineKey(source) ? 'The key' : source;
  if (text.includes('PRIVATE KEY')) return toPem(createPublicKey(parsePrivateKey(text, label)));
  try {
    return toPem(parsePublicKey(text));
  } catch (error) {
    throw new PortspanError('key', `${label}: ${errorMessage(error)}`);
  }
}

/** Writes `path` and `path.pub`, and never over an existing key. */
export function generateKeyFiles(path: string): void {
  const taken = [path, `${path}.pub`].find(existsSync);
  if (taken) throw new PortspanError('key', `${taken} exists. Give another path, or move it away first.`);
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: KEY_BITS });
  writePrivate(path, privateKey.export({ type: 'pkcs8', format: 'pem' }).toString());
  writePrivate(`${path}.pub`, toPem(publicKey));
}

function parsePrivateKey(text: string, label: string): KeyObject {
  const refuse = (why: string) => new PortspanError('key', `${label} ${why}`);
  if (text.includes('OPENSSH PRIVATE KEY')) {
    throw refuse("is in OpenSSH's own format. Convert a copy: ssh-keygen -p -m PEM -f COPY");
  }
  if (text.includes('ENCRYPTED')) {
    throw refuse('has a passphrase. Make a copy without: openssl pkey -in FILE -out COPY');
  }
  if (/PUBLIC KEY|ssh-rsa /.test(text) && !text.includes('PRIVATE KEY')) {
    throw refuse('is a public key. Give the private one.');
  }
  try {
    const key = createPrivateKey(tidyPem(text) ?? '');
    if (key.asymmetricKeyType === 'rsa') return key;
  } catch {
    // Refused below.
  }
  throw refuse('is not an RSA private key in PEM. "portspan key generate" makes one.');
}
