export interface DialOptions {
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
}
