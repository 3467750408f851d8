import { UsageError } from '../errors.ts';
import type { UpstreamOptions } from './options.ts';
import { parseTarget, type Target } from './target.ts';
import { Upstream } from './upstream.ts';

/** The upstreams under one URL. The longest prefix of whole path segments wins, and the path is passed on unchanged. */
export class Router {
  readonly fallback: Upstream;
  readonly #routes: [prefix: string, upstream: Upstream][];

  constructor(target: Target, options: UpstreamOptions, notify: (message: string) => void) {
    const routes = Object.entries(options.routes ?? {}).map(([typed, to]): [string, Target] => {
      if (!/^\/[!-~]*$/.test(typed) || /[?#*]/.test(typed)) {
        throw new UsageError(`"${typed}" is no path prefix. Write a route like /api=4000.`);
      }
      return [typed.replace(/\/+$/, ''), parseTarget(to)];
    });
    this.fallback = new Upstream(target, options, notify);
    this.#routes = routes
      .sort(([one], [other]) => other.length - one.length)
      .map(([prefix, to]) => [prefix, new Upstream(to, options, notify)]);
  }

  get all(): Upstream[] {
    return [this.fallback, ...this.#routes.map(([, upstream]) => upstream)];
  }

  upstreamFor(target: string): Upstream {
    const matches = (prefix: string) =>
      target.startsWith(prefix) && ['', '/', '?'].includes(target.charAt(prefix.length));
    return this.#routes.find(([prefix]) => matches(prefix))?.[1] ?? this.fallback;
  }
}
