import { LinkClose, ProtocolError } from '../../protocol/link/close-codes.ts';
import { type Frame, FrameType, linkFrame } from '../../protocol/link/frames.ts';
import { MAX_STREAMS, RESUME_WINDOW_MS } from '../../protocol/link/limits.ts';
import { Greeting } from '../../protocol/link/messages.ts';
import { Multiplexer } from '../../protocol/link/multiplexer.ts';
import type { Stream, StreamSnapshot } from '../../protocol/link/stream.ts';
import { REFUSALS } from '../../protocol/refusals.ts';
import type { LinkAttachment } from './attachments.ts';
import { HubLink, type LinkListener } from './hub-link.ts';
import type { Busy, Tunnel } from './tunnel.ts';

/** A bridge as the hub sees it: streams, on one link after another. */
export class RemoteBridge implements LinkListener, Busy {
  readonly key: string;
  joinedAt = 0;
  /** Of the credentials on its latest link. */
  username = '';
  readonly #tunnel: Tunnel;
  readonly #streams: Multiplexer;
  #link: HubLink | undefined;
  /** Since when the streams have had no link to use. */
  #pausedAt: number | undefined;
  #draining = false;
  #wasBusy = false;
  #ended = false;

  constructor(tunnel: Tunnel, key: string) {
    this.key = key;
    this.#tunnel = tunnel;
    this.#pausedAt = tunnel.clock.now();
    const { clock, budget, pool } = tunnel;
    this.#streams = new Multiplexer({
      clock,
      budget,
      onStreamEnd: () => pool.hasUnoffered && clock.soon(() => pool.dispatch()),
    });
    // Ids follow the clock, so that they do not repeat after the object has lost its memory.
    this.#streams.skipIdsUpTo(clock.now() * 1000);
  }

  get load(): number {
    return this.#streams.size;
  }

  get paused(): boolean {
    return this.#pausedAt !== undefined;
  }

  /** Whether a new bridge must displace this one. One that drains may finish its work. */
  get competes(): boolean {
    return this.joinedAt > 0 && !this.#draining;
  }

  /** Whether the bridge is connected, after dropping a link that has gone silent. */
  checkLink(): boolean {
    this.#link?.check(this.#tunnel.clock.now());
    return !this.paused;
  }

  takesVisitors(): boolean {
    return !this.#draining && this.load < MAX_STREAMS && this.checkLink();
  }

  open(snapshot?: StreamSnapshot): Stream {
    // Even a restored stream needs the clock to run while its bridge has no link.
    if (!snapshot || this.paused) this.markBusy();
    return this.#streams.open(snapshot);
  }

  /** A new link replaces the old one at once, and serves from its HELLO. */
  connect(socket: WebSocket, facts: LinkAttachment): void {
    this.#link?.close(LinkClose.Restart, 'replaced by a newer link');
    this.#pause();
    this.username = facts.username;
    this.#link = new HubLink(this.#tunnel, socket, facts, this);
    this.#link.remember({});
  }

  /** Takes up a link that was open when the object lost its memory. */
  restore(socket: WebSocket, facts: LinkAttachment): void {
    const link = new HubLink(this.#tunnel, socket, facts, this);
    this.username = facts.username;
    this.joinedAt = facts.joinedAt;
    this.#draining = facts.draining;
    if (!facts.atRest) {
      // New code took over in mid-traffic. The greetings on the next link sort out what is left.
      link.close(LinkClose.Restart, 'the hub restarted');
      this.#pause();
      return;
    }
    this.#tunnel.meter.recover(facts.atRest.traffic);
    this.#streams.skipIdsUpTo(facts.atRest.highestStream);
    this.#link = link;
    this.#pausedAt = undefined;
    this.#streams.attach((frames) => link.send(frames));
  }

  end(code: number, reason: string): void {
    this.#link?.close(code, reason);
    this.onLinkEnd(false);
  }

  onFrame(frame: Frame): void {
    this.markBusy();
    if (this.paused) {
      if (frame.type !== FrameType.Hello) throw new ProtocolError('a link starts with HELLO');
      this.#welcome(Greeting.decode(frame.payload));
    } else if (frame.type === FrameType.Drain) {
      this.#draining = true;
      this.#link?.remember({ draining: true });
      // Requests already queued go first, so that the answer tells the bridge that no more will come.
      this.#streams.flush();
      this.#streams.signal(FrameType.Drain);
    } else {
      this.#streams.receive(frame);
    }
  }

  onLinkEnd(resumable: boolean): void {
    const wasConnected = !this.paused;
    this.#link = undefined;
    this.#pause();
    if (!resumable || this.load === 0) {
      this.#ended = true;
      this.#tunnel.bridges.remove(this);
      this.#tunnel.letSleep(this);
      this.#streams.resetAll('the agent went away');
    }
    if (wasConnected) this.#tunnel.report();
  }

  /** Called on any activity of the bridge's streams, and at each tick by those that cannot be saved. */
  markBusy(): void {
    if (this.#ended) return;
    this.#wasBusy = true;
    if (this.#link?.facts.atRest) this.#link.remember({ atRest: undefined });
    this.#tunnel.keepAwake(this);
  }

  settle(now: number): boolean {
    if (!this.checkLink()) {
      if (now - (this.#pausedAt ?? now) >= RESUME_WINDOW_MS) this.end(LinkClose.Restart, 'no HELLO in time');
      return false;
    }
    const wasBusy = this.#wasBusy;
    this.#wasBusy = false;
    if (wasBusy || this.#streams.hasUnsentFrames) return false;
    // Only now, so that an answer which used the very last byte still arrives.
    if (this.#tunnel.meter.exhausted) this.end(LinkClose.TrafficLimit, REFUSALS['traffic-limit-exceeded'].message);
    this.#link?.remember({
      atRest: { highestStream: this.#streams.highestStream, traffic: this.#tunnel.meter.traffic },
    });
    return true;
  }

  #welcome(hello: Greeting): void {
    const link = this.#link;
    if (!link) return;
    const newest = Math.max(...Array.from(this.#tunnel.bridges, (bridge) => bridge.joinedAt));
    const now = Math.max(this.#tunnel.clock.now(), newest + 1);
    this.joinedAt = Math.min(hello.joinedAt || now, now);
    link.remember({ joinedAt: this.joinedAt, draining: this.#draining });
    this.#streams.attach((frames) => link.send(frames), hello);
    this.#pausedAt = undefined;
    this.#tunnel.bridges.resolveTakeover(this);
    if (this.paused) return;

    // Sent now, ahead of the streams' frames, which leave once this event is over.
    const welcome = Greeting.encode({ ...this.#streams.progress, joinedAt: this.joinedAt, url: link.facts.url });
    link.send([linkFrame(FrameType.Welcome, welcome)]);
    this.#tunnel.pool.dispatch();
    this.#tunnel.report();
  }

  #pause(): void {
    this.#streams.detach();
    this.#pausedAt ??= this.#tunnel.clock.now();
    this.#tunnel.keepAwake(this);
  }
}
