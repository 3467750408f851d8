export type LinkState = 'connecting' | 'connected' | 'reconnecting' | 'draining' | 'closed';

/** One request that is over, or one WebSocket that has opened. */
export interface RequestSummary {
  fingerprint: string;
  method: string;
  /** With its query. */
  path: string;
  /** Zero if the visitor left before an answer. */
  status: number;
  durationMs: number;
  error?: string;
}

/** One raw TCP connection that is over. */
export interface ConnectionSummary {
  fingerprint: string;
  durationMs: number;
  error?: string;
}

/** A visitor that a guard turned away at the hub. */
export interface RefusalSummary {
  method: string;
  /** Without its query. */
  path: string;
  /** Such as `signature-not-valid`. */
  reason: string;
  status: number;
  /** In a flood, how many others were turned away since the last of these. */
  untold: number;
}

export interface TunnelEvents {
  refused: [refusal: RefusalSummary];
  state: [state: LinkState, reason?: string];
  /** The round trip to the hub, measured at each heartbeat. */
  latency: [milliseconds: number];
  request: [request: RequestSummary];
  connection: [connection: ConnectionSummary];
  /** Something that the user should know, such as that nothing listens on the port. */
  notice: [message: string];
  /** With an error if the hub ended the tunnel. */
  close: [error?: Error];
}
