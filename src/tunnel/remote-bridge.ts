import { guardProblem, NO_GUARDS } from '../../protocol/guards.ts';
import { LinkClose, ProtocolError } from '../../protocol/link/close-codes.ts';
import { type Frame, FrameType, linkFrame } from '../../protocol/link/frames.ts';
import { MAX_STREAMS, RESUME_WINDOW_MS } from '../../protocol/link/limits.ts';
import { Greeting, Offer } from '../../protocol/link/messages.ts';
import { Multiplexer } from '../../protocol/link/multiplexer.ts';
import type { Stream, StreamSnapshot } from '../../protocol/link/stream.ts';
import { REFUSALS } from '../../protocol/refusals.ts';
import { hashSecret } from '../../protocol/secrets.ts';
import { attach, type BridgeFacts, type LinkAttachment } from './attachments.ts';
import { HubLink, type LinkListener } from './hub-link.ts';
import type { Busy, Tunnel } from './tunnel.ts';

/** A bridge as the hub sees it: streams, on one link after another. */
export class RemoteBridge implements LinkListener, Busy {
  readonly facts: BridgeFacts;
  readonly #tunnel: Tunnel;
  readonly #streams: Multiplexer;
  #link: HubLink | undefined;
  /** Since when the streams have had no link to use. */
  #pausedAt: number | undefined;
  #phase: 'busy' | 'quiet' | 'at rest' | 'ended' = 'busy';

  constructor(tunnel: Tunnel, key: string) {
    const { clock, budget, pool } = tunnel;
    this.facts = {
      key,
      username: '',
      url: '',
      joinedAt: 0,
      replica: false,
      guardsHash: '',
      servesTcp: false,
      draining: false,
    };
    this.#tunnel = tunnel;
    this.#pausedAt = clock.now();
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

  /** Whether the bridge is connected, after dropping a link that has gone silent. */
  checkLink(): boolean {
    this.#link?.checkLife(this.#tunnel.clock.now());
    return !this.paused;
  }

  takesVisitors(): boolean {
    const hasExpired = (this.facts.expiresAt ?? Number.POSITIVE_INFINITY) <= this.#tunnel.clock.now();
    return !this.facts.draining && !hasExpired && this.load < MAX_STREAMS && this.checkLink();
  }

  open(snapshot?: StreamSnapshot): Stream {
    // Even a restored stream needs the clock to run while its bridge has no link.
    if (!snapshot || this.paused) this.markBusy();
    return this.#streams.open(snapshot);
  }

  offer(offer: Offer): void {
    this.#streams.signal(FrameType.Offer, Offer.encode(offer));
  }

  /** A new link replaces the old one at once, and serves from its HELLO. */
  connect(socket: WebSocket, username: string, url: string): void {
    this.#link?.close(LinkClose.Restart, 'replaced by a newer link');
    this.#link = new HubLink(this.#tunnel, socket, this);
    this.#pause();
    this.#remember({ username, url });
  }

  /** Takes up a link that was open when the object lost its memory. */
  restore(socket: WebSocket, { bridge, atRest }: LinkAttachment): void {
    const link = new HubLink(this.#tunnel, socket, this, atRest?.heardAt);
    Object.assign(this.facts, { expiresAt: this.#tunnel.store.record.expiresAt }, bridge);
    if (!atRest) {
      // New code took over in mid-traffic. The greetings on the next link sort out what is left.
      link.close(LinkClose.Restart, 'the hub restarted');
      this.#pause();
      return;
    }
    this.#tunnel.meter.recover(atRest.traffic);
    this.#streams.skipIdsUpTo(atRest.highestStream);
    this.#streams.attach((frames) => link.send(frames));
    this.#link = link;
    this.#pausedAt = undefined;
    this.#phase = 'at rest';
  }

  end(code: number, reason: string): void {
    this.#link?.close(code, reason);
    this.onLinkEnd(LinkClose.Done);
  }

  onFrames(frames: Frame[]): void {
    this.markBusy();
    for (const frame of frames) if (this.#link) this.#receive(frame, this.#link);
  }

  onLinkEnd(code: number): void {
    const wasConnected = !this.paused;
    this.#link = undefined;
    this.#pause();
    if (code === LinkClose.Done || code === LinkClose.ProtocolError || this.load === 0) {
      this.#phase = 'ended';
      this.#tunnel.bridges.remove(this);
      this.#tunnel.letSleep(this);
      this.#streams.resetAll('the agent went away');
    }
    this.#tunnel.keepTime();
    if (wasConnected) this.#tunnel.report();
  }

  /** Called on any activity of the bridge's streams, and at each tick by those that cannot be saved. */
  markBusy(): void {
    if (this.#phase === 'ended') return;
    if (this.#phase === 'at rest') this.#remember({});
    this.#phase = 'busy';
    this.#tunnel.keepAwake(this);
  }

  settle(now: number): boolean {
    if (!this.checkLink()) {
      if (now - (this.#pausedAt ?? now) >= RESUME_WINDOW_MS) this.end(LinkClose.Restart, 'no HELLO in time');
      return false;
    }
    if (this.#phase === 'busy' || this.#streams.hasUnsentFrames) {
      this.#phase = 'quiet';
      return false;
    }
    const { meter } = this.#tunnel;
    this.#phase = 'at rest';
    this.#remember(
      {},
      { highestStream: this.#streams.highestStream, traffic: meter.traffic, heardAt: this.#link?.heardAt ?? now },
    );
    // Only now, so that an answer which used the very last byte still arrives.
    if (meter.exhausted) this.end(LinkClose.TrafficLimit, REFUSALS['traffic-limit-exceeded'].message);
    return true;
  }

  #receive(frame: Frame, link: HubLink): void {
    if (this.paused) {
      if (frame.type !== FrameType.Hello) throw new ProtocolError('a link starts with HELLO');
      this.#welcome(Greeting.decode(frame.payload), link);
    } else if (frame.type === FrameType.Drain) {
      this.#remember({ draining: true });
      // Requests already queued go first, so that the answer tells the bridge that no more will come.
      this.#streams.flush();
      this.#streams.signal(FrameType.Drain);
    } else if (frame.type === FrameType.Recall) {
      const { fingerprint } = Offer.decode(frame.payload);
      const isRecalled = (relay: { fingerprint: string; bridge: string }) =>
        relay.fingerprint === fingerprint && relay.bridge === this.facts.key;
      this.#tunnel.tcp.end(LinkClose.Restart, 'the agent lost its link', isRecalled);
    } else {
      this.#streams.receive(frame);
    }
  }

  #welcome(hello: Greeting, link: HubLink): void {
    const { bridges, store, pool, tcp } = this.#tunnel;
    const { replica = false, secretHash, guards = NO_GUARDS } = hello;
    const problem = guardProblem(guards);
    if (problem) throw new ProtocolError(problem);
    if (secretHash && !/^[0-9a-f]{64}$/.test(secretHash)) throw new ProtocolError('malformed secret hash');
    bridges.bury((hello.deadKeys ?? []).filter((key) => hashSecret(key) !== this.facts.key));
    const hasNewSecret = Boolean(secretHash && !store.record.secretHashes.includes(secretHash));
    const joinedAt = bridges.joinTime(hello.joinedAt);
    this.#remember({
      joinedAt,
      replica,
      guardsHash: hashSecret(JSON.stringify(guards)),
      servesTcp: Boolean(secretHash),
      secretHash,
      expiresAt: hello.expiresInMs ? this.#tunnel.clock.now() + hello.expiresInMs : null,
    });
    this.#streams.attach((frames) => link.send(frames), hello);
    this.#pausedAt = undefined;
    if (!bridges.admit(this)) return;

    // Sent now, ahead of the streams' frames, which leave once this event is over.
    link.send([
      linkFrame(FrameType.Welcome, Greeting.encode({ ...this.#streams.progress, joinedAt, url: this.facts.url })),
    ]);
    if (!this.facts.draining) {
      // Replicas that return together, as after a restart of the hub, keep each other's secrets meanwhile.
      const others = !replica ? [] : hello.joinedAt ? store.record.secretHashes : bridges.secretHashes;
      store.useSecrets(secretHash ? [...others, secretHash] : []);
      this.#tunnel.useGuards(guards);
    }
    this.#tunnel.keepTime();
    pool.dispatch();
    tcp.onBridgeJoined(this);
    this.#tunnel.report(hasNewSecret);
  }

  #remember(changes: Partial<BridgeFacts>, atRest?: LinkAttachment['atRest']): void {
    Object.assign(this.facts, changes);
    if (this.#link) attach(this.#link.socket, { role: 'link', bridge: this.facts, atRest });
  }

  #pause(): void {
    this.#streams.detach();
    this.#pausedAt ??= this.#tunnel.clock.now();
    this.markBusy();
  }
}
