export type { LinkState, RequestSummary, TunnelEvents } from './bridge/events.ts';
export type { ConnectionOptions } from './client/client.ts';
export { ApiError } from './client/request.ts';
export { PortspanError, UsageError } from './errors.ts';
export { type ExposeOptions, expose, HttpTunnel } from './http/http-tunnel.ts';
export { Tunnel, type TunnelOptions } from './tunnel.ts';
