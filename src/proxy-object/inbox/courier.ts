import type { HeaderList } from '../../../protocol/headers.ts';
import { RECEIVED_AT_HEADER } from '../../../protocol/inbox.ts';
import { signedAnew } from '../../../protocol/webhooks.ts';
import type { Busy, Vigil } from '../../platform/vigil.ts';
import type { RemoteBridge } from '../links/remote-bridge.ts';
import { Delivery, type Outcome } from './delivery.ts';
import type { Letter, Letters } from './letters.ts';

/** After the last of these a request is set aside. */
const BACKOFF_MS = [1_000, 2_000, 4_000, 8_000];
/** For an app that never answers. It covers 25 MB at 1 Mbit/s. */
const MAX_DELIVERY_MS = 5 * 60_000;
/** An answer that goes on for longer is cut off. */
const MAX_ANSWER_MS = 10_000;

interface CourierParts {
  letters: Letters;
  vigil: Vigil;
  pickBridge(): RemoteBridge | undefined;
  /** The webhook guard with this hash, if the tunnel still has it. */
  guardOf(hash: string | null): string | undefined;
  onChange(failed?: Letter): void;
}

/** Delivers an inbox, one request at a time. While the agent or the app is away it does nothing: the agent says when to go on. */
export class Courier implements Busy {
  readonly #parts: CourierParts;
  #current: { position: number; delivery: Delivery } | undefined;
  /** Those whose answer is still coming, with the time that they have. */
  readonly #finishing = new Map<Delivery, number>();
  #retryAt = 0;

  constructor(parts: CourierParts) {
    this.#parts = parts;
  }

  go(): void {
    const { letters, vigil, pickBridge, guardOf } = this.#parts;
    const bridge = !this.#current && !this.#retryAt && letters.waiting > 0 ? pickBridge() : undefined;
    const letter = bridge && letters.next();
    if (!bridge || !letter) return;
    const stored: HeaderList = [
      ...JSON.parse(letter.headers),
      RECEIVED_AT_HEADER,
      new Date(letter.received_at).toISOString(),
    ];
    const guard = guardOf(letter.verified_by);
    const headers = guard
      ? signedAnew(guard, stored, { [Symbol.iterator]: () => letters.bodyOf(letter) }, Date.now())
      : stored;
    const firstWindow = bridge.has('wide-start') ? vigil.budget.firstWindow : 0;
    const head = {
      fingerprint: crypto.randomUUID(),
      method: letter.method,
      target: letter.target,
      headers,
      websocket: false,
      firstWindow,
    };
    const delivery = new Delivery(bridge, head, letters.bodyOf(letter), (outcome) =>
      this.#conclude(letter, delivery, outcome),
    );
    this.#current = { position: letter.position, delivery };
    vigil.keepAwake(this);
  }

  /** Before a letter is removed or tried anew, or with no position before the proxy is deleted. */
  letGo(position = this.#current?.position): void {
    const current = this.#current;
    this.#retryAt = 0;
    if (!current || current.position !== position) return;
    this.#current = undefined;
    current.delivery.end('lost');
  }

  settle(now: number): boolean {
    for (const [delivery, endAt] of this.#finishing) {
      if (now > endAt) delivery.end('lost');
      if (delivery.isOver) this.#finishing.delete(delivery);
      else delivery.bridge.markBusy();
    }
    const delivery = this.#current?.delivery;
    delivery?.bridge.markBusy();
    if (delivery && now - delivery.startedAt > MAX_DELIVERY_MS) delivery.end('broken');
    // Another agent is here, and this one may never be back.
    else if (delivery?.bridge.paused && this.#parts.pickBridge()) delivery.end('lost');
    if (this.#retryAt > 0 && now >= this.#retryAt) {
      this.#retryAt = 0;
      this.go();
    }
    return !this.#current && !this.#retryAt && this.#finishing.size === 0;
  }

  #conclude(letter: Letter, delivery: Delivery, outcome: Outcome): void {
    if (this.#current?.delivery !== delivery) return;
    const { letters, vigil, onChange } = this.#parts;
    this.#current = undefined;
    for (const earlier of this.#finishing.keys()) if (earlier.isOver) this.#finishing.delete(earlier);
    this.#finishing.set(delivery, Date.now() + MAX_ANSWER_MS);
    if (outcome === 'unreachable') return;
    if (outcome === 'broken' || (outcome !== 'lost' && outcome >= 400)) {
      const delayMs = outcome === 'broken' || outcome >= 500 ? BACKOFF_MS[letter.attempts] : undefined;
      const failure = outcome === 'broken' ? 'The app gave no answer' : `The app answered ${outcome}`;
      const tried = letters.update(letter, letter.attempts + 1, delayMs ? null : failure);
      if (delayMs) this.#retryAt = Date.now() + delayMs;
      else onChange(tried);
    } else if (outcome !== 'lost') {
      letters.remove(letter);
      onChange();
    }
    // Later, since a bridge that replaces this one may be in the middle of joining.
    vigil.clock.soon(() => this.go());
  }
}
