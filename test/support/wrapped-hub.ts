import { join } from 'node:path';
import { build } from 'esbuild';
import { tempDir } from './cleanup.ts';

/** Bundles a Worker in this folder that wraps the built hub. */
export async function bundleWrapper(name: string): Promise<string> {
  const outfile = join(tempDir(), name);
  const entryPoints = [join(import.meta.dirname, name)];
  await build({ entryPoints, outfile, bundle: true, format: 'esm', external: ['cloudflare:*', 'node:*'] });
  return outfile;
}
