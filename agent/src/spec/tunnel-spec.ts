import type { Many } from '../guard-options.ts';

/** A tunnel as data, for portspan.yaml and the long-running agent. The fields are the flags, in snake_case. */
export interface TunnelSpec {
  /** As on the command line: a port, `host:port`, a URL, a Unix socket or a folder. */
  target: string | number;
  protocol?: 'http' | 'tcp';
  name?: string;
  replica?: boolean;
  allow_public_upstream?: boolean;
  allow_cidr?: Many;
  deny_cidr?: Many;
  expires?: string;

  hostname?: string;
  host_header?: string;
  /** PEM; in portspan.yaml, the path of a file. */
  ca?: string;
  insecure?: boolean;
  spa?: boolean;
  routes?: Record<string, string | number>;
  request_headers?: Record<string, string>;
  remove_request_headers?: string[];
  response_headers?: Record<string, string>;
  remove_response_headers?: string[];
  basic_auth?: Many;
  bearer?: Many;
  rate_limit?: string;
  verify_webhook?: Many;

  secret?: string;
  /** Seconds. */
  resume_timeout?: number;
}
