import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const tasks: (() => unknown)[] = [];

export function atEnd(task: () => unknown): void {
  tasks.push(task);
}

/** Undoes everything, last first. */
export async function cleanUp(): Promise<void> {
  for (const task of tasks.splice(0).reverse()) await task();
}

export function tempDir(): string {
  const path = mkdtempSync(join(tmpdir(), 'portspan-'));
  atEnd(() => rmSync(path, { recursive: true, force: true, maxRetries: 3 }));
  return path;
}
