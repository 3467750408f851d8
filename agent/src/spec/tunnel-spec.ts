/** A tunnel as data: what the long-running agent is sent, and saves. */
export interface TunnelSpec {
  /** As on the command line: a port, `host:port`, a URL or a Unix socket. */
  target: string | number;
  protocol?: 'http' | 'tcp';
  name?: string;
  replica?: boolean;
  secret?: string;
  /** Seconds. */
  resume_timeout?: number;
  host_header?: string;
  /** PEM. */
  ca?: string;
  insecure?: boolean;
  allow_public_upstream?: boolean;
}
