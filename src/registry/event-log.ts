import { Failure } from '../../protocol/api/failure.ts';
import { pages, type Rows } from '../../protocol/api/rows.ts';
import type { EventEntity } from '../../protocol/entities.ts';

const MAX_EVENTS = 10_000;
const MAX_AGE_MS = 30 * 24 * 3600_000;
const MAX_FOLLOWERS = 64;
/** Well under the 100 s after which Cloudflare drops a silent connection. */
const KEEP_ALIVE_MS = 15_000;
/** A follower that has gone may go unnoticed, so none stays for ever. Clients resume. */
const MAX_FOLLOW_MS = 3600_000;

type EventRow = { position: number; time: number; type: string; subject: string; detail: string };
const VISIBLE = 'FROM events WHERE position >= ?1 AND (?2 IS NULL OR owner = ?2) AND time > ?3';

/** What happened on the hub lately. */
export class EventLog {
  readonly #sql: SqlStorage;
  readonly #followers = new Set<() => void>();

  constructor(sql: SqlStorage) {
    this.#sql = sql;
  }

  /** `owner` is the key that may see the event, besides those that see everything. */
  add(type: string, subject: string, owner: string, detail = ''): void {
    const insert = 'INSERT INTO events (time, type, subject, owner, detail) VALUES (?, ?, ?, ?, ?) RETURNING position';
    const { position } = this.#sql.exec<EventRow>(insert, Date.now(), type, subject, owner, detail).one();
    this.#sql.exec('DELETE FROM events WHERE position <= ?', position - MAX_EVENTS);
    if (position % 100 === 0) this.#sql.exec('DELETE FROM events WHERE time <= ?', Date.now() - MAX_AGE_MS);
    for (const wake of this.#followers) wake();
  }

  /** `last` skips all but so many of the newest. */
  list(owner: string | undefined, options: { from: number; last?: number; follow?: boolean }): Rows<EventEntity> {
    if (options.follow && this.#followers.size >= MAX_FOLLOWERS) {
      throw new Failure(429, `${MAX_FOLLOWERS} clients are following events. Close one.`);
    }
    const skipped = `SELECT position + 1 AS start ${VISIBLE} ORDER BY position DESC LIMIT 1 OFFSET ?4`;
    const [first] =
      options.last === undefined ? [] : this.#query<{ start: number }>(skipped, options.from, owner, options.last);
    const from = first?.start ?? options.from;
    const total = this.#query<{ total: number }>(`SELECT COUNT(*) AS total ${VISIBLE}`, from, owner)[0]?.total;
    const batches = options.follow
      ? this.#follow(from, owner)
      : pages(from, (next, size) => this.#page(next, owner, size));
    return { total, batches, isLive: options.follow };
  }

  async *#follow(from: number, owner: string | undefined): AsyncGenerator<EventEntity[]> {
    for (let next = from, endAt = Date.now() + MAX_FOLLOW_MS; Date.now() < endAt; ) {
      let page = this.#page(next, owner, 500);
      if (page.length === 0) {
        await this.#change();
        page = this.#page(next, owner, 500);
      }
      next = (page.at(-1)?.index ?? next - 1) + 1;
      yield page;
    }
  }

  #change(): Promise<void> {
    return new Promise((resolve) => {
      const wake = () => {
        clearTimeout(timer);
        this.#followers.delete(wake);
        resolve();
      };
      const timer = setTimeout(wake, KEEP_ALIVE_MS);
      this.#followers.add(wake);
    });
  }

  #page(from: number, owner: string | undefined, size: number): EventEntity[] {
    return this.#query<EventRow>(`SELECT * ${VISIBLE} ORDER BY position LIMIT ?4`, from, owner, size).map(
      ({ position, time, type, subject, detail }) => ({
        index: position,
        time: new Date(time).toISOString(),
        type,
        subject,
        detail,
      }),
    );
  }

  #query<Row extends Record<string, SqlStorageValue>>(
    sql: string,
    from: number,
    owner: string | undefined,
    ...rest: number[]
  ): Row[] {
    return this.#sql.exec<Row>(sql, from, owner ?? null, Date.now() - MAX_AGE_MS, ...rest).toArray();
  }
}
