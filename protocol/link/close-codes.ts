/** Why a link was closed. An end reconnects after any code that `isFinal` does not name. */
export const LinkClose = {
  /** The sender is done, and wants nothing resumed. */
  Done: 1000,
  Restart: 1012,
  ProtocolError: 4000,
  TakenOver: 4001,
  ProxyDeleted: 4002,
  Revoked: 4003,
  TrafficLimit: 4004,
  /** A raw TCP stream was reset, or one of its ends no longer has it. */
  StreamReset: 4005,
  TooManyAgents: 4006,
  Expired: 4007,
} as const;

export const isFinal = (code: number): boolean => code > LinkClose.ProtocolError && code < 4100;

/** The peer broke the wire protocol; the message becomes the link's close reason. */
export class ProtocolError extends Error {}

/** RFC 6455, section 7.4: the other codes only report, and may not appear in a close frame. */
export function isSendableCode(code: number): boolean {
  return (code >= 1000 && code <= 1014 && (code < 1004 || code > 1006)) || (code >= 3000 && code <= 4999);
}

const MAX_REASON_BYTES = 123;

/** Cuts a reason to what a close frame holds, between characters. */
export function fitReason(reason: string): string {
  const { read } = new TextEncoder().encodeInto(reason, new Uint8Array(MAX_REASON_BYTES));
  return reason.slice(0, read);
}
