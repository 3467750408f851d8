import type { EventEntity, ProxyEntity, Traffic } from '../../protocol/entities.ts';
import { messageOf, pause } from '../shared/ui.tsx';
import { call, listAll, RefusedError, stream } from './api.ts';

const SAMPLE_MS = 2_000;
export const SAMPLES = 60;
const MAX_EVENTS = 1000;
const RETRY_MS = 1_500;
/** For more changes than this, the whole list is quicker than asking for each. */
const MAX_SINGLE_FETCHES = 20;
/** The key in `rates` for all proxies together. */
export const TOTAL = '*';

/** The hub's proxies and events, kept current: the event stream says what changed, and sampling gives the rates. */
export class LiveHub {
  proxies = new Map<string, ProxyEntity>();
  /** Newest first. */
  events: EventEntity[] = [];
  /** Bytes a second, oldest first. */
  readonly rates = new Map<string, Traffic[]>();
  isLoaded = false;
  problem: string | undefined;
  readonly #onChange: () => void;
  readonly #stopper = new AbortController();
  readonly #stale = new Set<string>();
  #isRefreshing = false;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
    void this.#keepDoing(() => this.#follow(), RETRY_MS);
    void this.#keepDoing(this.#sampler(), SAMPLE_MS);
  }

  stop(): void {
    this.#stopper.abort();
  }

  async #keepDoing(work: () => Promise<void>, everyMs: number): Promise<void> {
    while (!this.#stopper.signal.aborted) {
      await work().catch((error) => {
        this.problem = error instanceof RefusedError ? messageOf(error) : 'The hub cannot be reached. Trying again…';
        this.#onChange();
      });
      await pause(everyMs);
    }
  }

  /** The log's end is read before the list, so that no change falls between the two. */
  async #follow(): Promise<void> {
    const { signal } = this.#stopper;
    this.events = (await listAll<EventEntity>('GET', `event/?last=${MAX_EVENTS}`, signal)).reverse();
    await this.#loadAll();
    this.problem = undefined;
    this.#onChange();
    const onEvents = (events: EventEntity[]) => {
      for (const { type, subject } of events) if (/^(proxy|link)\./.test(type)) this.#stale.add(subject);
      this.events = [...events.reverse(), ...this.events].slice(0, MAX_EVENTS);
      void this.#refreshStale();
      this.#onChange();
    };
    await stream('GET', `event/?follow=true&continue-from=${(this.events[0]?.index ?? 0) + 1}`, onEvents, signal);
  }

  async #loadAll(): Promise<void> {
    const fresh = new Map<string, ProxyEntity>();
    // The first time, rows show as they arrive. Later the old list stays until the new one is whole.
    if (!this.isLoaded) this.proxies = fresh;
    const onRows = (rows: ProxyEntity[]) => {
      for (const proxy of rows) fresh.set(proxy.identity, proxy);
      this.#onChange();
    };
    await stream('GET', 'proxy/', onRows, this.#stopper.signal);
    this.proxies = fresh;
    this.isLoaded = true;
  }

  async #refreshStale(): Promise<void> {
    if (this.#isRefreshing) return;
    this.#isRefreshing = true;
    while (this.#stale.size > 0 && !this.#stopper.signal.aborted) {
      const identities = [...this.#stale];
      this.#stale.clear();
      const many = () => this.#loadAll().then(() => pause(RETRY_MS));
      await (identities.length > MAX_SINGLE_FETCHES
        ? many()
        : Promise.all(identities.map((each) => this.#loadOne(each)))
      ).catch(() => {});
      this.#onChange();
    }
    this.#isRefreshing = false;
  }

  async #loadOne(identity: string): Promise<void> {
    try {
      this.proxies.set(identity, await call('GET', `proxy/${identity}/`));
    } catch (error) {
      if (error instanceof RefusedError) this.proxies.delete(identity);
    }
  }

  #sampler(): () => Promise<void> {
    let last = { at: 0, traffic: new Map<string, Traffic>() };
    return async () => {
      // Asking wakes the tunnels' objects, which is not worth it for a tab that nobody sees.
      if (document.hidden || !this.isLoaded) return;
      const connected = await listAll<ProxyEntity>('GET', 'proxy/?status=connected', this.#stopper.signal);
      const now = {
        at: performance.now(),
        traffic: new Map(connected.map(({ identity, traffic }) => [identity, traffic])),
      };
      const total = { user_read: 0, user_write: 0 };
      for (const { identity, traffic } of connected) {
        const [known, before = traffic] = [this.proxies.get(identity), last.traffic.get(identity)];
        const rateOf = (way: keyof Traffic) => (1000 * Math.max(0, traffic[way] - before[way])) / (now.at - last.at);
        const rate = { user_read: rateOf('user_read'), user_write: rateOf('user_write') };
        if (known) known.traffic = traffic;
        total.user_read += rate.user_read;
        total.user_write += rate.user_write;
        this.#addRate(identity, rate);
      }
      for (const identity of last.traffic.keys()) if (!now.traffic.has(identity)) this.rates.delete(identity);
      this.#addRate(TOTAL, total);
      last = now;
      this.#onChange();
    };
  }

  #addRate(key: string, rate: Traffic): void {
    this.rates.set(key, [...(this.rates.get(key) ?? []), rate].slice(-SAMPLES));
  }
}
