import { type HeaderList, mapHeaders } from '../../../protocol/headers.ts';
import { UsageError } from '../errors.ts';
import { isLoopbackHost } from '../network.ts';
import { authorityOf, originOf, type Target } from './target.ts';

/** How Vite, webpack, Rails and Django turn away a Host they do not know. */
const HOST_REFUSAL = /Blocked request\. This host|^Invalid Host header|Blocked hosts?: |Invalid HTTP_HOST header/;
const WEBPACK_REFUSAL = /^Invalid Host header/;

/** Decides which Host the upstream sees, and keeps the upstream's own address out of redirects. */
export class HostPolicy {
  /** The upstream refused its Host in the words of webpack's dev server. */
  isWebpack = false;
  readonly #target: Target;
  readonly #onSwitch: (host: string) => void;
  readonly #isAuto: boolean;
  #override: string | undefined;

  /** `mode` is auto, keep, rewrite, or the Host to send. */
  constructor(target: Target, mode: string, onSwitch: (host: string) => void) {
    if (!/^[\w.:[\]-]+$/.test(mode)) throw new UsageError('--host-header takes auto, keep, rewrite or a host name.');
    this.#target = target;
    this.#onSwitch = onSwitch;
    this.#isAuto = mode === 'auto';
    if (mode !== 'auto' && mode !== 'keep') this.#override = mode === 'rewrite' ? authorityOf(target) : mode;
  }

  /** The public Host is being sent, and a refusal would change that. */
  get isUndecided(): boolean {
    return this.#isAuto && this.#override === undefined;
  }

  /** Whether an answer with this status is worth reading for a refusal. */
  static mayBeRefusal(status: number): boolean {
    return status === 400 || status === 403;
  }

  /** Switches to the upstream's own Host if `body` refuses the public one. */
  learnFrom(body: Buffer): boolean {
    const text = body.toString();
    if (!HOST_REFUSAL.test(text)) return false;
    if (this.isUndecided) {
      this.isWebpack = WEBPACK_REFUSAL.test(text);
      this.#override = authorityOf(this.#target);
      this.#onSwitch(this.#override);
    }
    return true;
  }

  /** A same-origin request stays same-origin in the upstream's eyes; any other Origin is left as it is. */
  applyToRequest(headers: HeaderList, publicOrigin: string): HeaderList {
    const host = this.#override;
    if (host === undefined) return headers;
    return mapHeaders(headers, (name, value) => {
      if (name === 'host') return host;
      return name === 'origin' && value === publicOrigin
        ? originOf(this.#target).replace(/\/\/.*/, `//${host}`)
        : value;
    });
  }

  /** A redirect to the upstream's own address goes to the public one. */
  applyToLocation(location: string, publicOrigin: string): string {
    const [, scheme, authority, rest] = /^(https?:)?\/\/([^/?#]+)(.*)$/is.exec(location) ?? [];
    const url = authority && URL.parse(`${scheme ?? 'http:'}//${authority}`);
    return url && this.#isOwn(url) ? publicOrigin + rest : location;
  }

  #isOwn(url: URL): boolean {
    const target = this.#target;
    if (url.host === this.#override) return true;
    if (target.kind !== 'tcp') return url.host === 'localhost';
    if (Number(url.port || (url.protocol === 'https:' ? 443 : 80)) !== target.port) return false;
    const isLocal = (host: string) => isLoopbackHost(host) || host === '0.0.0.0';
    return url.hostname.replace(/^\[|\]$/g, '') === target.host || (isLocal(url.hostname) && isLocal(target.host));
  }
}
