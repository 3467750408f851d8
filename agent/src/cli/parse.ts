import type { Credentials } from '../../../protocol/authorization.ts';
import { UsageError } from '../errors.ts';

export function parseCredentials(text: string | undefined): Credentials | undefined {
  if (text === undefined) return undefined;
  const [, username, password] = /^([^:]+):(.+)$/s.exec(text) ?? [];
  if (!username || !password) throw new UsageError('Write credentials as USER:PASSWORD.');
  return { username, password };
}
