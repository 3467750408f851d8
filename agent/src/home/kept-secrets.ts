import { generateSecret, hashSecret } from '../../../protocol/helpers/secrets.ts';
import { homePath, readStored, writeStored } from './files.ts';

/** Stored format, version 1. */
interface SavedCode {
  version: 1;
  code: string;
}

/** A tunnel's secret that stays from run to run. The hub is shown those in `links`, and never those in `secrets`. */
export function keptSecret(folder: 'links' | 'secrets', hub: string, identity: string, reset = false): string {
  const path = homePath(folder, `${hashSecret(`${hub} ${identity}`).slice(0, 24)}.json`);
  const saved = reset ? undefined : readStored<SavedCode>(path, 1);
  const kept: SavedCode = saved ?? { version: 1, code: generateSecret() };
  if (!saved) writeStored(path, kept);
  return kept.code;
}

/** 80 bits, in groups that are easy to type. */
export const passwordFrom = (code: string): string =>
  hashSecret(`password ${code}`)
    .slice(0, 20)
    .replace(/.{5}(?!$)/g, '$&-');
