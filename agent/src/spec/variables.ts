import { parseEnv } from 'node:util';
import { readText } from '../home/files.ts';

/** The environment wins over the file, as it does for Node's own --env-file. */
export function loadEnvFile(path: string): void {
  const tidy = readText(path).replace(/^[ \t\u00a0]*(?:export[ \t]+)?(\w+)[ \t\u00a0]*=[ \t\u00a0]*/gm, '$1=');
  for (const [name, value] of Object.entries(parseEnv(tidy))) process.env[name] ??= value;
}

/** Fills in `${NAME}` and `${NAME:-default}`. `onMissing` gives the text for one that has no value. */
export function expandVariables(text: string, onMissing: (name: string) => string): string {
  return text.replace(
    /\$\{(\w+)(?::-([^}]*))?\}/g,
    (_, name: string, fallback?: string) => process.env[name] || (fallback ?? onMissing(name)),
  );
}

/** Looks like a variable, and stays as it is because a password may too. */
export const hasBareVariable = (text: string): boolean => /\$[A-Za-z_]/.test(text);
