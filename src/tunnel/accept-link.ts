import { basicCredentials } from '../../protocol/authorization.ts';
import { BRIDGE_KEY_HEADER, CLAIM_HEADER } from '../../protocol/link/handshake.ts';
import { SUBPROTOCOL } from '../../protocol/link/limits.ts';
import { hashSecret } from '../../protocol/secrets.ts';
import { refuse } from '../refuse.ts';
import { acceptSocket, isLinkUpgrade } from '../sockets.ts';
import type { Tunnel } from './tunnel.ts';

/** Checks a bridge's upgrade request, and gives its link to the bridge with the same key. */
export function acceptLink(tunnel: Tunnel, request: Request, publicUrl: string): Response {
  const credential = tunnel.store.findCredential(basicCredentials(request.headers.get('authorization')));
  // These are generated, so the right ones need not wait with the wrong.
  if (!credential) {
    const refusal = () => refuse(request, 'bridge-not-allowed');
    return tunnel.guards.checkGuess(request, () => false, refusal) ?? refusal();
  }
  const secretKey = request.headers.get(BRIDGE_KEY_HEADER);
  if (!secretKey || !isLinkUpgrade(request)) {
    return refuse(request, 'link-not-understood');
  }
  if (tunnel.meter.exhausted) return refuse(request, 'traffic-limit-exceeded');
  const key = hashSecret(secretKey);
  const claim = request.headers.get(CLAIM_HEADER);
  if (claim !== null) return tunnel.tcp.claim(request, claim, key, credential.username);
  if (!tunnel.bridges.hasRoomFor(key)) {
    return refuse(request, 'bridge-not-allowed', { detail: 'This proxy has all the agents it can have. Stop one.' });
  }

  const [socket, response] = acceptSocket(tunnel.state, { 'sec-websocket-protocol': SUBPROTOCOL });
  tunnel.bridges.obtain(key).connect(socket, credential.username, publicUrl);
  return response;
}
