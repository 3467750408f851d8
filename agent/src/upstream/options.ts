import type { Target } from './target.ts';

export interface DialOptions {
  /** @internal Why a target may not be used. It is asked again at each connection, since links and ports change. */
  offLimits?(target: Target): string | undefined;
  /** Permits an upstream outside loopback and the private ranges. Link-local addresses stay refused. */
  allowPublicUpstream?: boolean;
  /** PEM certificates to trust for an HTTPS upstream, instead of the usual ones. */
  ca?: string;
  /** Skips the checks of an HTTPS upstream's certificate. */
  insecure?: boolean;
}

export interface UpstreamOptions extends DialOptions {
  /** `auto` (the default), `keep`, `rewrite`, or the Host to send. */
  hostHeader?: string;
  /** More targets by path prefix, such as `{ '/api': 4000 }`. */
  routes?: Record<string, string | number>;
  /** For a folder: answers unknown pages with its index.html. */
  spa?: boolean;
}
