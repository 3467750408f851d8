import { LinkClose, ProtocolError } from '../../protocol/link/close-codes.ts';
import { decodeFrames, type Frame } from '../../protocol/link/frames.ts';
import { HEARTBEAT_INTERVAL_MS, LINK_SILENCE_MS, MAX_HELD_BYTES } from '../../protocol/link/limits.ts';
import { backlogOf, closeSocket, type SocketOwner, sendFrames } from '../sockets.ts';
import { attach, type LinkAttachment } from './attachments.ts';
import type { Tunnel } from './tunnel.ts';

/** The agent gives up on a link first, so that the hub never drops one that is only slow. */
const MAX_SILENCE_MS = LINK_SILENCE_MS + HEARTBEAT_INTERVAL_MS;

export interface LinkListener {
  onFrame(frame: Frame): void;
  /** `resumable` is false if the bridge said it was done, or broke the protocol. */
  onLinkEnd(resumable: boolean): void;
}

/** The hub's end of one link: frames in and out, liveness, and what survives hibernation. */
export class HubLink implements SocketOwner {
  readonly facts: LinkAttachment;
  readonly #tunnel: Tunnel;
  readonly #socket: WebSocket;
  readonly #listener: LinkListener;
  #open = true;

  constructor(tunnel: Tunnel, socket: WebSocket, facts: LinkAttachment, listener: LinkListener) {
    this.facts = facts;
    this.#tunnel = tunnel;
    this.#socket = socket;
    this.#listener = listener;
    tunnel.sockets.set(socket, this);
  }

  remember(changes: Partial<LinkAttachment>): void {
    attach(this.#socket, Object.assign(this.facts, changes));
  }

  send(frames: Frame[]): void {
    sendFrames(this.#socket, frames);
  }

  /** Ends the link if its bridge has gone silent, or acknowledges what it never reads. */
  check(now: number): void {
    if (backlogOf(this.#socket) > MAX_HELD_BYTES) this.#fail(LinkClose.ProtocolError, 'the link is not being read');
    if (now - this.facts.heardAt < MAX_SILENCE_MS) return;
    const heartbeatAt = this.#tunnel.state.getWebSocketAutoResponseTimestamp(this.#socket)?.getTime() ?? 0;
    if (now - heartbeatAt < MAX_SILENCE_MS) this.facts.heardAt = heartbeatAt;
    else this.#fail(LinkClose.Restart, 'the link went silent');
  }

  close(code: number, reason: string): void {
    this.#open = false;
    this.#tunnel.sockets.delete(this.#socket);
    closeSocket(this.#socket, code, reason);
  }

  onMessage(message: string | ArrayBuffer): void {
    this.facts.heardAt = this.#tunnel.clock.now();
    try {
      if (typeof message === 'string') throw new ProtocolError('a link carries binary messages');
      for (const frame of decodeFrames(new Uint8Array(message))) if (this.#open) this.#listener.onFrame(frame);
    } catch (error) {
      if (!(error instanceof ProtocolError)) console.error(error);
      this.#fail(LinkClose.ProtocolError, error instanceof ProtocolError ? error.message : 'frame not understood');
    }
  }

  onClose(code: number): void {
    this.#fail(code, '');
  }

  #fail(code: number, reason: string): void {
    if (!this.#open) return;
    this.close(code, reason);
    this.#listener.onLinkEnd(code !== LinkClose.Done && code !== LinkClose.ProtocolError);
  }
}
