import { LinkClose } from '../../protocol/link/close-codes.ts';
import { closeSocket } from '../sockets.ts';
import { attachmentOf } from './attachments.ts';
import type { Tunnel } from './tunnel.ts';
import { VisitorSocket } from './visitor-socket.ts';

/** Rebuilds, from their attachments, what the sockets belonged to before the object lost its memory. */
export function restoreSockets(tunnel: Tunnel, sockets: WebSocket[]): void {
  const saved = sockets.map((socket) => ({ socket, attachment: attachmentOf(socket) }));
  for (const { socket, attachment } of saved) {
    if (attachment?.role === 'link') tunnel.bridges.obtain(attachment.bridge.key).restore(socket, attachment);
  }
  for (const { socket, attachment } of saved) {
    if (attachment?.role === 'visitor' && attachment.stream) {
      const bridge = tunnel.bridges.obtain(attachment.bridge);
      new VisitorSocket(tunnel, bridge, bridge.open(attachment.stream), socket);
    } else if (attachment?.role === 'relay') {
      tunnel.tcp.restore(socket, attachment);
    } else if (attachment?.role !== 'link') {
      closeSocket(socket, LinkClose.Restart, 'The hub restarted');
    }
  }
}
