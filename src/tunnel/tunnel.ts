import { type Clock, systemClock } from '../../protocol/clock.ts';
import type { ProxyState } from '../../protocol/entities.ts';
import type { GuardRules } from '../../protocol/guards.ts';
import { Budget } from '../../protocol/link/budget.ts';
import { LinkClose } from '../../protocol/link/close-codes.ts';
import { release, renew } from '../memory.ts';
import type { SocketOwner } from '../sockets.ts';
import { Bridges } from './bridges.ts';
import { Guards } from './guards/guards.ts';
import { Meter } from './meter.ts';
import { Pool } from './pool.ts';
import type { ProxyStore } from './proxy-store.ts';
import { TcpVisitors } from './tcp/tcp-visitors.ts';

/** Well inside the 10 idle seconds after which the object may lose its memory. */
const TICK_MS = 1_000;

/** Something that has state in memory only, and so keeps the object awake. */
export interface Busy {
  /** Checks deadlines, and saves itself if it can. Returns whether it may now be forgotten. */
  settle(now: number): boolean;
}

/** What the parts of one proxy share while its object is awake. */
export class Tunnel {
  readonly clock: Clock = systemClock;
  readonly budget = new Budget();
  readonly pool = new Pool(this.clock);
  readonly bridges = new Bridges(this);
  readonly tcp = new TcpVisitors(this);
  readonly sockets = new Map<WebSocket, SocketOwner>();
  readonly state: DurableObjectState;
  readonly store: ProxyStore;
  readonly meter: Meter;
  /** Replaced when a bridge brings other rules. */
  guards: Guards;
  readonly #onReport: (state: ProxyState, hasNewSecret: boolean) => void;
  readonly #busy = new Set<Busy>();
  #alarmAt: number | undefined;
  #ticking = false;
  #deleted = false;

  constructor(
    state: DurableObjectState,
    store: ProxyStore,
    onReport: (state: ProxyState, hasNewSecret: boolean) => void,
  ) {
    this.state = state;
    this.store = store;
    this.meter = new Meter(store);
    this.guards = new Guards(this, store.record.guards);
    this.#onReport = onReport;
  }

  get liveState(): ProxyState {
    return { status: this.bridges.anyConnected() ? 'connected' : 'disconnected', traffic: this.meter.traffic };
  }

  get deleted(): boolean {
    return this.#deleted;
  }

  keepAwake(part: Busy): void {
    this.#busy.add(part);
    this.#scheduleTick();
  }

  letSleep(part: Busy): void {
    this.#busy.delete(part);
  }

  /** Saves the counters, and tells the registry. */
  report(hasNewSecret = false): void {
    if (this.#deleted) return;
    this.meter.save(this.clock.now());
    this.#onReport(this.liveState, hasNewSecret);
  }

  /** Stored, so that they also hold while no bridge is connected. */
  useGuards(rules: GuardRules): void {
    if (JSON.stringify(rules) !== JSON.stringify(this.guards.rules)) {
      this.store.update({ guards: rules });
      this.guards = new Guards(this, rules);
    }
  }

  /** Each bridge has its own time. The proxy's is the latest of them, and stays when the last one has left. */
  keepTime(): void {
    const times = [...this.bridges].flatMap(({ facts }) =>
      facts.joinedAt > 0 ? (facts.expiresAt ?? Number.POSITIVE_INFINITY) : [],
    );
    if (times.length === 0 || this.#deleted) return;
    const [first, last] = [Math.min(...times), Math.max(...times)];
    const expiresAt = Number.isFinite(last) ? last : null;
    if (expiresAt !== this.store.record.expiresAt) this.store.update({ expiresAt });
    // An alarm that has lost its bridge finds nothing to do.
    if (Number.isFinite(first) && first !== this.#alarmAt) void this.state.storage.setAlarm(first);
    this.#alarmAt = first;
  }

  expire(): void {
    const [reason, now] = ['The tunnel has expired', this.clock.now()];
    const isOver = (expiresAt: number | null | undefined) => (expiresAt ?? Number.POSITIVE_INFINITY) <= now;
    if (isOver(this.store.record.expiresAt)) this.endLinks(LinkClose.Expired, reason);
    for (const bridge of [...this.bridges].filter(({ facts }) => isOver(facts.expiresAt))) {
      bridge.end(LinkClose.Expired, reason);
      this.tcp.end(LinkClose.Expired, reason, (relay) => relay.bridge === bridge.facts.key);
    }
    this.#alarmAt = undefined;
    this.keepTime();
  }

  /** Ends bridges and their raw TCP streams, chosen by the username of their credentials. */
  endLinks(code: number, reason: string, isChosen = (_username: string) => true): void {
    for (const bridge of [...this.bridges]) if (isChosen(bridge.facts.username)) bridge.end(code, reason);
    this.tcp.end(code, reason, ({ username }) => isChosen(username));
  }

  /** From now on nothing is stored or reported, and every waiting visitor is refused. */
  markDeleted(): void {
    this.#deleted = true;
    this.pool.dispatch();
  }

  #scheduleTick(): void {
    if (this.#ticking) return;
    this.#ticking = true;
    renew(this.budget, this.clock.now());
    this.clock.after(TICK_MS, () => {
      this.#ticking = false;
      const now = this.clock.now();
      if (this.meter.isDue(now)) this.report();
      for (const part of [...this.#busy]) if (part.settle(now)) this.#busy.delete(part);
      if (this.#busy.size > 0) this.#scheduleTick();
      else if (!this.#ticking) release(this.budget);
    });
  }
}
