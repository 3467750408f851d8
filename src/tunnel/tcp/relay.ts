import { isFinal, LinkClose, ProtocolError } from '../../../protocol/link/close-codes.ts';
import { FlowCheck } from '../../../protocol/link/flow-check.ts';
import { decodeAck, type Frame, FrameType } from '../../../protocol/link/frames.ts';
import { TCP_STREAM_ID } from '../../../protocol/link/limits.ts';
import { Greeting } from '../../../protocol/link/messages.ts';
import { FIRST_ACK } from '../../../protocol/link/receive-window.ts';
import { REFUSALS } from '../../../protocol/refusals.ts';
import { backlogOf, send } from '../../sockets.ts';
import { attach, type RelayAttachment, type RelayFacts } from '../attachments.ts';
import { HubLink } from '../hub-link.ts';
import type { Busy, Tunnel } from '../tunnel.ts';

type Side = RelayAttachment['side'];

const SIDES: Side[] = ['visitor', 'bridge'];
const OTHER = { visitor: 'bridge', bridge: 'visitor' } as const;
const GREETINGS = { visitor: FrameType.Hello, bridge: FrameType.Welcome };
const COUNTERS = { visitor: 'user_read', bridge: 'user_write' } as const;

/**
 * Joins a raw TCP visitor's link to a bridge's. The two ends keep the stream, and the hub only checks and
 * counts what passes, so there is nothing here that a restart could lose.
 */
export class Relay implements Busy {
  readonly facts: RelayFacts;
  readonly #tunnel: Tunnel;
  readonly #onEnd: () => void;
  readonly #links: Partial<Record<Side, HubLink>> = {};
  /** What each side sends, known from the other's greeting. */
  readonly #flows: Partial<Record<Side, FlowCheck>> = {};
  #saved = true;
  #heldBytes = 0;

  constructor(tunnel: Tunnel, facts: RelayFacts, onEnd: () => void) {
    this.facts = facts;
    this.#tunnel = tunnel;
    this.#onEnd = onEnd;
  }

  /** `atRest` is for a socket that has been through hibernation. */
  add(side: Side, socket: WebSocket, atRest?: RelayAttachment['atRest']): void {
    const listener = {
      onFrames: (frames: Frame[], message: Uint8Array) => this.#pass(side, frames, message),
      onLinkEnd: (code: number, reason: string) => {
        const isMeant = code === LinkClose.Done || code === LinkClose.ProtocolError || isFinal(code);
        this.end(isMeant ? code : LinkClose.Restart, isMeant ? reason : 'the other end lost its link');
      },
    };
    this.#links[side] = new HubLink(this.#tunnel, socket, listener, atRest?.heardAt);
    if (atRest) this.#flows[side] = new FlowCheck(atRest);
  }

  /** Drops the saved positions before they go stale. */
  markBusy(): void {
    // Their attachments are where the counters wait out hibernation.
    for (const bridge of this.#tunnel.bridges) bridge.markBusy();
    if (!this.#saved) return;
    this.#saved = false;
    this.#attach(false);
    this.#tunnel.keepAwake(this);
  }

  settle(now: number): boolean {
    this.#countBacklog();
    for (const side of SIDES) this.#links[side]?.checkLife(now);
    if (!SIDES.every((side) => this.#links[side]?.isOpen && this.#flows[side]?.atRest)) return false;
    if (!this.#tunnel.bridges.anyAtAll()) this.#tunnel.report();
    this.#attach(true);
    this.#saved = true;
    return true;
  }

  end(code: number, reason: string): void {
    for (const side of SIDES) this.#links[side]?.close(code, reason);
    this.#countBacklog();
    this.#tunnel.letSleep(this);
    this.#onEnd();
  }

  #pass(from: Side, frames: Frame[], message: Uint8Array): void {
    this.markBusy();
    const to = this.#links[OTHER[from]];
    const bytes = frames.reduce((sum, frame) => sum + this.#check(from, frame), 0);
    if (!this.#tunnel.meter.spend(COUNTERS[from], bytes)) {
      this.end(LinkClose.TrafficLimit, REFUSALS['traffic-limit-exceeded'].message);
      return;
    }
    if (to) send(to.socket, message);
    this.#countBacklog();
    if (!to || this.#tunnel.budget.overdrawn) this.end(LinkClose.Restart, 'the hub cannot pass this on now');
  }

  /** Returns the bytes that count as traffic. */
  #check(from: Side, frame: Frame): number {
    const [sending, receiving] = [this.#flows[from], this.#flows[OTHER[from]]];
    if (frame.type === GREETINGS[from] && !receiving) {
      this.#flows[OTHER[from]] = new FlowCheck(Greeting.decode(frame.payload).positions[0] ?? FIRST_ACK);
      return 0;
    }
    if (!sending || !receiving) throw new ProtocolError('a link starts with a greeting each way');
    const isOnStream = frame.stream === TCP_STREAM_ID;
    const isPacing = frame.type === FrameType.Probe || frame.type === FrameType.Echo;
    if (isOnStream && frame.type === FrameType.Data) sending.pass(frame);
    else if (isOnStream && frame.type === FrameType.Ack) receiving.acknowledge(decodeAck(frame.payload));
    else if (!isPacing || frame.payload.length > 0) throw new ProtocolError(`frame type ${frame.type} on a TCP link`);
    return frame.type === FrameType.Data ? frame.payload.length : 0;
  }

  #countBacklog(): void {
    const held = Object.values(this.#links).reduce((sum, link) => sum + (link.isOpen ? backlogOf(link.socket) : 0), 0);
    this.#tunnel.budget.hold(held - this.#heldBytes);
    this.#heldBytes = held;
  }

  #attach(withPositions: boolean): void {
    for (const side of SIDES) {
      const [link, ack] = [this.#links[side], withPositions ? this.#flows[side]?.atRest : undefined];
      if (link) {
        attach(link.socket, {
          role: 'relay',
          side,
          relay: this.facts,
          atRest: ack && { ...ack, heardAt: link.heardAt },
        });
      }
    }
  }
}
