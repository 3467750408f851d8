import { LinkClose } from '../../protocol/link/close-codes.ts';
import { RemoteBridge } from './remote-bridge.ts';
import type { Tunnel } from './tunnel.ts';

const MAX_BRIDGES = 32;
const TAKEN_OVER = 'Another agent took over this tunnel';

/** The bridges of one proxy, and the rules on which of them serves. */
export class Bridges {
  readonly #tunnel: Tunnel;
  readonly #byKey = new Map<string, RemoteBridge>();

  constructor(tunnel: Tunnel) {
    this.#tunnel = tunnel;
  }

  [Symbol.iterator](): Iterator<RemoteBridge> {
    return this.#byKey.values();
  }

  hasRoomFor(key: string): boolean {
    for (const bridge of this) bridge.checkLink();
    return this.#byKey.has(key) || this.#byKey.size < MAX_BRIDGES;
  }

  /** The bridge with this key, made if need be. */
  obtain(key: string): RemoteBridge {
    const bridge = this.#byKey.get(key) ?? new RemoteBridge(this.#tunnel, key);
    this.#byKey.set(key, bridge);
    return bridge;
  }

  remove(bridge: RemoteBridge): void {
    if (this.#byKey.get(bridge.key) === bridge) this.#byKey.delete(bridge.key);
  }

  /** Connected, or expected back. */
  anyAtAll(): boolean {
    return this.anyConnected() || this.#byKey.size > 0;
  }

  anyConnected(): boolean {
    return [...this].some((bridge) => bridge.checkLink());
  }

  /** The least busy bridge that takes visitors. */
  pick(): RemoteBridge | undefined {
    let best: RemoteBridge | undefined;
    for (const bridge of this.#byKey.values()) {
      if (bridge.takesVisitors() && (!best || bridge.load < best.load)) best = bridge;
    }
    return best;
  }

  /** The bridge that joined last wins, so one that was merely offline cannot take the tunnel back. */
  resolveTakeover(newcomer: RemoteBridge): void {
    const rivals = [...this].filter((bridge) => bridge !== newcomer && bridge.competes);
    const isOvertaken = rivals.some((rival) => rival.joinedAt > newcomer.joinedAt);
    for (const loser of isOvertaken ? [newcomer] : rivals) loser.end(LinkClose.TakenOver, TAKEN_OVER);
  }

  endAll(code: number, reason: string): void {
    for (const bridge of [...this]) bridge.end(code, reason);
  }
}
