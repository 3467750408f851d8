import { GUEST } from '../../protocol/api/permissions.ts';
import type { Services } from './services.ts';

const RETRY_MS = 1_000;
const EXPIRIES_PER_RUN = 100;

/** The registry's work that no request waits for. It sets an alarm only while there is some. */
export class Upkeep {
  readonly #services: Services;

  constructor(services: Services) {
    this.#services = services;
  }

  async runIn(milliseconds: number): Promise<void> {
    const { storage } = this.#services;
    const at = Date.now() + milliseconds;
    const set = await storage.getAlarm();
    if (set === null || set > at) await storage.setAlarm(at);
  }

  async revoke(): Promise<void> {
    if (await this.#services.tracker.revokeOrphans()) await this.runIn(RETRY_MS);
  }

  async run(): Promise<void> {
    const { table, tracker, proxies, gateway } = this.#services;
    await this.revoke();
    await tracker.refreshConnected(GUEST);
    const filter = { owner: GUEST, connected: false, activeBefore: Date.now() - gateway.idleMs };
    const expired = table.page(filter, EXPIRIES_PER_RUN);
    await Promise.all(expired.map((row) => proxies.remove(row, 'expired', true)));
    if (table.count({ owner: GUEST }) > 0) {
      await this.runIn(expired.length === EXPIRIES_PER_RUN ? RETRY_MS : gateway.idleMs / 4);
    }
  }
}
