/** What a socket remembers while its object hibernates. Sockets outlive deploys, hence the version. */
import type { Traffic } from '../../protocol/entities.ts';
import type { StreamSnapshot } from '../../protocol/link/stream.ts';

export interface LinkAttachment {
  role: 'link';
  /** The hash of the bridge's key. */
  bridge: string;
  username: string;
  url: string;
  /** Zero until the bridge has said HELLO. */
  joinedAt: number;
  draining: boolean;
  heardAt: number;
  /** Present only while nothing else about the link is in memory. */
  atRest?: { highestStream: number; traffic: Traffic };
}

export interface VisitorAttachment {
  role: 'visitor';
  bridge: string;
  /** Present only while the stream is at rest. */
  stream?: StreamSnapshot;
}

export type Attachment = LinkAttachment | VisitorAttachment;

const VERSION = 1;

export function attach(socket: WebSocket, attachment: Attachment): void {
  socket.serializeAttachment({ version: VERSION, ...attachment });
}

export function attachmentOf(socket: WebSocket): Attachment | undefined {
  const stored: (Attachment & { version: number }) | null = socket.deserializeAttachment();
  return stored?.version === VERSION ? stored : undefined;
}
