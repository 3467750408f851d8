import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parse } from 'smol-toml';
import { packageRoot } from '../local-hub.ts';
import type { Plan } from './plan.ts';

const ADMIN_SECRET = 'PORTSPAN_ADMIN_TOKEN';

/** wrangler, on a configuration made from wrangler.toml and a plan. */
export class Wrangler implements Disposable {
  readonly #folder = mkdtempSync(join(tmpdir(), 'portspan-deploy-'));
  readonly #config = join(this.#folder, 'wrangler.json');
  readonly #report = join(this.#folder, 'report.jsonl');

  constructor({ config }: Plan) {
    const { build: _, main, vars, ...base } = parse(readFileSync(join(packageRoot, 'wrangler.toml'), 'utf8'));
    const whole = {
      ...base,
      ...config,
      vars: { ...(vars as object), ...config.vars },
      main: join(packageRoot, String(main)),
    };
    writeFileSync(this.#config, JSON.stringify(whole));
  }

  /** Any doubt is an error, since guessing "no" would replace a token that is in use. */
  hasAdminToken(): boolean {
    const { status: code, stdout, stderr } = this.#run(['secret', 'list', '--format', 'json'], 'pipe');
    if (code === 0) return stdout.includes(`"${ADMIN_SECRET}"`);
    if (/Worker ".*" not found|\b10007\b/.test(stderr)) return false;
    throw new Error(
      `${stderr.trim()}\nwrangler cannot see your account. Run "npx wrangler login", or set CLOUDFLARE_API_TOKEN.`,
    );
  }

  /** Returns the workers.dev address, if there is one. The token goes by a private file, not the command line. */
  deploy({ dryRun, adminToken }: { dryRun?: boolean; adminToken?: string }): string | undefined {
    const secrets = join(this.#folder, 'secrets.json');
    if (adminToken) writeFileSync(secrets, JSON.stringify({ [ADMIN_SECRET]: adminToken }), { mode: 0o600 });
    const args = ['deploy', ...(dryRun ? ['--dry-run'] : []), ...(adminToken ? ['--secrets-file', secrets] : [])];
    if (this.#run(args, 'inherit').status !== 0) {
      throw new Error('wrangler did not finish. Mend what it says above, and run this again.');
    }
    return existsSync(this.#report)
      ? /https:\/\/[\w.-]+\.workers\.dev/.exec(readFileSync(this.#report, 'utf8'))?.[0]
      : undefined;
  }

  [Symbol.dispose](): void {
    rmSync(this.#folder, { recursive: true, force: true });
  }

  #run(args: string[], stdio: 'pipe' | 'inherit') {
    const env = { WRANGLER_SEND_METRICS: 'false', ...process.env, WRANGLER_OUTPUT_FILE_PATH: this.#report };
    return spawnSync(
      process.execPath,
      [join(packageRoot, 'node_modules/wrangler/bin/wrangler.js'), ...args, '--config', this.#config],
      { env, stdio, encoding: 'utf8' },
    );
  }
}
