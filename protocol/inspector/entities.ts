/** What the inspector's server tells its page. */

export interface CaptureSummary {
  id: string;
  tunnel: string;
  method: string;
  path: string;
  /** Zero until there is an answer. */
  status: number;
  /** Epoch milliseconds. */
  startedAt: number;
  /** Absent while it is in progress. */
  durationMs?: number;
  responseBytes: number;
  kind: 'http' | 'websocket' | 'events';
  isReplay: boolean;
  isFromInbox?: boolean;
  error?: string;
  /** On an MCP tunnel: the JSON-RPC method, and its tool. */
  call?: string;
  /** Why a guard turned it away at the hub. */
  refusal?: string;
  /** Rises with each change. */
  revision: number;
}

export interface BodyDetail {
  /** After any content encoding is undone. */
  base64: string;
  /** As it passed, whether kept or not. */
  size: number;
  /** Only its start was kept, or it has not ended. */
  isPartial: boolean;
  /** The encoding that was undone. */
  decodedFrom?: string;
}

export interface MessageDetail {
  fromVisitor: boolean;
  isText: boolean;
  /** Since the start. */
  atMs: number;
  size: number;
  base64: string;
}

export type HeaderPairs = [name: string, value: string][];

export interface CaptureDetail extends CaptureSummary {
  url: string;
  statusText: string;
  /** Until the response's head. */
  waitedMs?: number;
  request: { headers: HeaderPairs; body: BodyDetail };
  response: { headers: HeaderPairs; body: BodyDetail };
  messages: MessageDetail[];
  droppedMessages: number;
}

export interface InspectorState {
  revision: number;
  tunnels: { name: string; url: string; target: string; state: string }[];
  /** Newest first. */
  captures: CaptureSummary[];
  total: number;
}

/** What to change in a replay. A `body` is text, with no content encoding. */
export interface ReplayEdits {
  method?: string;
  path?: string;
  headers?: HeaderPairs;
  body?: string;
}
