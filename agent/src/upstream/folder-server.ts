import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, realpathSync, rmSync } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { tmpdir } from 'node:os';
import { dirname, extname, isAbsolute, join, relative } from 'node:path';

/** A name that starts with a dot is private, and `..` is one of those. */
const isHidden = (path: string): boolean => /(^|[/\\])\./.test(path);

/** Serves a folder's files on a private socket, so that to a tunnel it is one more upstream. */
export class FolderServer {
  readonly socketPath: string;
  readonly #root: string;
  readonly #isSinglePage: boolean;
  #removeFolder: (() => void) | undefined;
  readonly #server = createServer((request, response) => {
    this.#serve(request, response).catch(() => (response.headersSent ? response.destroy() : answer(response, 400)));
  });

  constructor(folder: string, isSinglePage: boolean) {
    this.#root = realpathSync(folder);
    this.#isSinglePage = isSinglePage;
    const name = `portspan-${randomBytes(8).toString('hex')}`;
    this.socketPath = process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : join(tmpdir(), name, 'files.sock');
  }

  async listen(): Promise<void> {
    if (process.platform !== 'win32') {
      const folder = dirname(this.socketPath);
      mkdirSync(folder, { mode: 0o700 });
      this.#removeFolder = () => rmSync(folder, { recursive: true, force: true });
    }
    await once(this.#server.listen(this.socketPath), 'listening');
  }

  close(): void {
    this.#server.close().closeAllConnections();
    this.#removeFolder?.();
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.method !== 'GET' && request.method !== 'HEAD') {
      return answer(response.setHeader('allow', 'GET, HEAD'), 405);
    }
    const [, rawPath = '', query = ''] = /^([^?]*)(.*)$/s.exec(request.url ?? '') ?? [];
    const path = decodeURIComponent(rawPath);
    if (isHidden(path)) return answer(response, 404);
    const found = await this.#find(path);
    if (found?.isFolder && !path.endsWith('/')) {
      // Relative links in its index need the slash. Two at the start would name another host.
      return answer(response.setHeader('location', `${rawPath.replace(/^\/+/, '/')}/${query}`), 301);
    }
    // A missing script should fail as one, and not be given the page.
    const wantsPage = this.#isSinglePage && (!extname(path) || request.headers.accept?.includes('text/html'));
    const file =
      (found?.isFolder ? await this.#find(`${path}index.html`) : found) ??
      (wantsPage ? await this.#find('index.html') : undefined);
    if (!file || file.isFolder) return answer(response, 404);
    const { default: send } = await import('send');
    send(request, encodeURI(file.path), { root: this.#root, index: false }).pipe(response);
  }

  /** Follows links, and finds nothing if they lead outside the folder or to something hidden. */
  async #find(path: string): Promise<{ path: string; isFolder: boolean } | undefined> {
    try {
      const real = await realpath(join(this.#root, path));
      const [inside, kind] = [relative(this.#root, real), await stat(real)];
      const isServable = !isHidden(inside) && !isAbsolute(inside) && (kind.isFile() || kind.isDirectory());
      return isServable ? { path: inside, isFolder: kind.isDirectory() } : undefined;
    } catch {
      return undefined;
    }
  }
}

function answer(response: ServerResponse, status: number): void {
  response.writeHead(status, { 'content-type': 'text/plain' }).end(STATUS_CODES[status]);
}
