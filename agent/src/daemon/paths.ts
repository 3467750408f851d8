import { createHash } from 'node:crypto';
import { chmodSync, lstatSync, mkdirSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PortspanError } from '../base/errors.ts';
import { homePath } from '../home/files.ts';
import { checkProfileName } from '../home/profile.ts';

/** The shortest limit among systems, less room for a file's name. */
const MAX_SOCKET_FOLDER_BYTES = 104 - 16;

/** Where a profile's long-running agent keeps its things. */
export function daemonPaths(profile: string | undefined) {
  if (process.platform === 'win32') {
    throw new PortspanError('unsupported', 'The long-running agent needs Unix sockets. On Windows, run it in WSL.');
  }
  const folder = homePath('agents', checkProfileName(profile));
  const digest = createHash('sha256').update(folder).digest('hex').slice(0, 16);
  const sockets = Buffer.byteLength(folder) <= MAX_SOCKET_FOLDER_BYTES ? folder : join(tmpdir(), `portspan-${digest}`);
  return {
    folders: [folder, sockets],
    state: join(folder, 'state.json'),
    log: join(folder, 'agent.log'),
    /** Whoever can open it is the admin. */
    socket: join(sockets, 'agent.sock'),
    /** Where the agent's own tunnel ends. It needs a sign-in. */
    remoteSocket: join(sockets, 'remote.sock'),
  };
}

export type DaemonPaths = ReturnType<typeof daemonPaths>;

/** The folders are what keep other users from the socket, so they must be ours alone. */
export function prepareFolders({ folders }: DaemonPaths): void {
  for (const folder of folders) {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    if (!isOurs(folder)) throw new PortspanError('file', `${folder} belongs to another user. Remove it.`);
    chmodSync(folder, 0o700);
  }
}

const isOurs = (path: string): boolean => lstatSync(path, { throwIfNoEntry: false })?.uid === process.getuid?.();

export function isRunning({ socket: path }: DaemonPaths): Promise<boolean> {
  if (!isOurs(path)) return Promise.resolve(false);
  return new Promise((resolve) => {
    const socket = connect(path, () => resolve(Boolean(socket.destroy()))).on('error', () => resolve(false));
  });
}
