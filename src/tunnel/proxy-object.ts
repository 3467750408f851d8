import { DurableObject } from 'cloudflare:workers';
import { ADMIN } from '../../protocol/api/permissions.ts';
import type { ProxyState, Traffic } from '../../protocol/entities.ts';
import { LinkClose } from '../../protocol/link/close-codes.ts';
import { HEARTBEAT, HEARTBEAT_ANSWER } from '../../protocol/link/limits.ts';
import { CloseCode } from '../../protocol/websocket.ts';
import { type Env, registry } from '../env.ts';
import { collectSoon, noteReceived } from '../garbage.ts';
import { destinationOf, publicUrl } from '../hosts.ts';
import { refuse } from '../refuse.ts';
import { closeSocket, type SocketOwner } from '../sockets.ts';
import { acceptLink } from './accept-link.ts';
import { type ProxySettings, ProxyStore, type StoredCredential } from './proxy-store.ts';
import { serveVisitor } from './serve-visitor.ts';
import { Tunnel } from './tunnel.ts';
import { restoreSockets } from './wake.ts';

/** The Durable Object of one identity. It turns the runtime's events into calls on a `Tunnel`. */
export class ProxyObject extends DurableObject<Env> {
  /** Absent while no proxy has this identity. */
  #tunnel: Tunnel | undefined;

  constructor(state: DurableObjectState, env: Env) {
    super(state, env);
    const store = ProxyStore.load(state.storage);
    if (store) restoreSockets(this.#open(store), state.getWebSockets());
  }

  override fetch(request: Request): Response | Promise<Response> {
    const destination = destinationOf(request.url, this.env);
    const tunnel = this.#tunnel;
    if (tunnel && destination.to === 'link') {
      return acceptLink(tunnel, request, publicUrl(tunnel.store.record.name, new URL(request.url), this.env));
    }
    if (tunnel && destination.to === 'connect') return tunnel.tcp.admit(request);
    // Names can share an identity, and the proxy serves only its own.
    if (destination.to !== 'upstream' || destination.name !== tunnel?.store.record.name) {
      return refuse(request, 'proxy-not-available');
    }
    if (tunnel.store.record.secretHashes.length > 0) return tunnel.tcp.admit(request);
    return serveVisitor(tunnel, request, destination);
  }

  override webSocketMessage(socket: WebSocket, message: string | ArrayBuffer): void {
    if (typeof message !== 'string') noteReceived(message.byteLength);
    this.#ownerOf(socket)?.onMessage(message);
  }

  override webSocketClose(socket: WebSocket, code: number, reason: string): void {
    const owner = this.#ownerOf(socket);
    if (owner) owner.onClose(code, code === CloseCode.Abnormal ? '' : reason);
    else collectSoon();
    closeSocket(socket, code, reason);
  }

  override webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket, CloseCode.Abnormal, '');
  }

  override alarm(): void {
    this.#tunnel?.expire();
  }

  /** Only the registry calls this, for an identity that it holds to be free. */
  provision(settings: ProxySettings, credential: StoredCredential): void {
    this.#shutDown();
    this.#open(ProxyStore.create(this.ctx.storage, settings, credential));
  }

  /** False if the proxy is gone. */
  addCredential(credential: StoredCredential, allowance: number | null): boolean {
    this.setAllowance(allowance);
    this.#tunnel?.store.addCredential(credential);
    return this.#tunnel !== undefined;
  }

  liveState(): ProxyState | undefined {
    return this.#tunnel?.liveState;
  }

  setAllowance(allowance: number | null): void {
    const store = this.#tunnel?.store;
    if (store && store.record.allowance !== allowance) store.update({ allowance });
  }

  /** Drops the credentials that one key was given, the links that used them, and those links' secrets. */
  revoke(issuer: string): void {
    if (!this.#tunnel) return;
    const { store } = this.#tunnel;
    const kept = store.record.credentials.filter((credential) => (credential.issuer ?? ADMIN) !== issuer);
    if (kept.length === store.record.credentials.length) return;
    store.update({ credentials: kept });
    const isRevoked = (username: string) => !kept.some((credential) => credential.username === username);
    const reason = 'The key that this tunnel was made with was unregistered';
    this.#tunnel.endLinks(LinkClose.Revoked, reason, isRevoked);
    store.useSecrets(this.#tunnel.bridges.secretHashes);
    this.#tunnel.tcp.endWithoutSecret(LinkClose.Revoked, reason);
  }

  async destroy(onlyIfInactive: boolean): Promise<{ destroyed: boolean; traffic: Traffic }> {
    const traffic = this.#tunnel?.meter.traffic ?? { user_read: 0, user_write: 0 };
    if (onlyIfInactive && this.#tunnel?.bridges.anyAtAll()) return { destroyed: false, traffic };
    this.#shutDown();
    await this.ctx.storage.deleteAll();
    return { destroyed: true, traffic };
  }

  #open(store: ProxyStore): Tunnel {
    this.ctx.setWebSocketAutoResponse(new WebSocketRequestResponsePair(HEARTBEAT, HEARTBEAT_ANSWER));
    this.#tunnel = new Tunnel(this.ctx, store, (state, hasNewSecret) => {
      // Not awaited: a tunnel serves with or without the registry.
      registry(this.env)
        .report(store.record.identity, state, hasNewSecret)
        .then((allowance) => allowance !== undefined && this.setAllowance(allowance), console.error);
    });
    return this.#tunnel;
  }

  #shutDown(): void {
    this.#tunnel?.markDeleted();
    this.#tunnel?.endLinks(LinkClose.ProxyDeleted, 'The proxy was deleted');
    this.#tunnel = undefined;
  }

  #ownerOf(socket: WebSocket): SocketOwner | undefined {
    // A socket whose closing is what woke the object is no longer in the runtime's list.
    if (this.#tunnel && !this.#tunnel.sockets.has(socket)) restoreSockets(this.#tunnel, [socket]);
    return this.#tunnel?.sockets.get(socket);
  }
}
