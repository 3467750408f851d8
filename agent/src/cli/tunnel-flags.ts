/** The flags that describe a tunnel, for every command that makes one. */
import type { Command } from 'commander';
import { readText } from '../home/files.ts';
import type { TunnelSpec } from '../spec/tunnel-spec.ts';

export interface TunnelFlags {
  name?: string;
  hostHeader?: string;
  ca?: string;
  insecure?: boolean;
  allowPublicUpstream?: boolean;
}

export const addTunnelFlags = (command: Command): Command =>
  command
    .option('--name <name>', 'the subdomain')
    .option('--allow-public-upstream', 'permit an upstream outside loopback and private networks');

export const addHttpFlags = (command: Command): Command =>
  command
    .option('--host-header <mode>', 'auto (the default), keep, rewrite, or the Host to send')
    .option('--ca <file>', "the CA of an HTTPS upstream's certificate")
    .option('--insecure', "skip the checks of an HTTPS upstream's certificate");

export function specOf(target: string, flags: TunnelFlags): TunnelSpec {
  return {
    target,
    name: flags.name,
    host_header: flags.hostHeader,
    ca: flags.ca && readText(flags.ca),
    insecure: flags.insecure,
    allow_public_upstream: flags.allowPublicUpstream,
  };
}
