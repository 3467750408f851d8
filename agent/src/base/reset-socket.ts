import type { Socket } from 'node:net';

/** Ends a connection so that its other end sees an error, and cannot take what came for the whole. */
export function resetSocket(socket: Socket): void {
  try {
    socket.resetAndDestroy();
  } catch {
    // Unix sockets have no reset.
    socket.destroy();
  }
}
