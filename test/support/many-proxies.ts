import { globSync } from 'node:fs';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { TestHub } from './hub.ts';

/** Rows go straight into a stopped hub's registry. Listing reads nothing else of a proxy that is not connected. */
export async function hubWithProxies(count: number): Promise<TestHub> {
  const hub = await new TestHub().start();
  await hub.createProxy();
  await hub.kill();
  const [file = ''] = globSync(join(hub.options.stateDir, 'Registry', `${'?'.repeat(64)}.sqlite`));
  using database = new DatabaseSync(file);
  database.exec(`WITH RECURSIVE numbers (n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM numbers WHERE n < ${count})
    INSERT INTO proxies (identity, name, owner, created_at, active_at)
    SELECT printf('ab%010d', n), printf('ab%010d', n), '@admin', ${Date.now()}, ${Date.now()} FROM numbers;
    UPDATE owners SET proxies = ${count}`);
  return await hub.start();
}
