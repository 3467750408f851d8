import { CloseCode } from '../websocket.ts';

/** Why a link was closed. An end reconnects after any code that `isFinal` does not name. */
export const LinkClose = {
  /** The sender is done, and wants nothing resumed. */
  Done: CloseCode.Normal,
  Restart: CloseCode.Restart,
  ProtocolError: 4000,
  TakenOver: 4001,
  ProxyDeleted: 4002,
  Revoked: 4003,
  TrafficLimit: 4004,
  /** A raw TCP stream was reset, or one of its ends no longer has it. */
  StreamReset: 4005,
  TooManyAgents: 4006,
  Expired: 4007,
  HubTooOld: 4008,
  /** The hub has the feature, but not for this tunnel. */
  NotAllowed: 4009,
} as const;

export const isFinal = (code: number): boolean => code > LinkClose.ProtocolError && code < 4100;

/** The peer broke the wire protocol; the message becomes the link's close reason. */
export class ProtocolError extends Error {}
