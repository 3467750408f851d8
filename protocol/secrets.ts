import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';

/** 192 random bits. Hex, so that a secret never starts with a dash and passes for a flag. */
export const generateSecret = (): string => randomBytes(24).toString('hex');

/** A fast hash is enough for generated secrets, which cannot be guessed. */
export const hashSecret = (secret: string): string => createHash('sha256').update(secret).digest('hex');

export function matchesHash(secret: string, hash: string): boolean {
  const given = Buffer.from(hashSecret(secret));
  const expected = Buffer.from(hash);
  return given.length === expected.length && timingSafeEqual(given, expected);
}

/** Compares hashes, so that not even the length shows in the timing. */
export const sameSecret = (given: string, expected: string): boolean => matchesHash(given, hashSecret(expected));
