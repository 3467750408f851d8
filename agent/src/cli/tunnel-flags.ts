/** The flags that describe a tunnel, for every command that makes one. */

import { type Command, Option } from 'commander';
import { readText } from '../home/files.ts';
import type { TunnelSpec } from '../spec/tunnel-spec.ts';
import { seconds } from './parse.ts';

export interface TunnelFlags {
  tcp?: boolean;
  name?: string;
  replica?: boolean;
  credentials?: string;
  secret?: string;
  resumeTimeout?: number;
  hostHeader?: string;
  ca?: string;
  insecure?: boolean;
  allowPublicUpstream?: boolean;
}

export const addTunnelFlags = (command: Command): Command =>
  command
    .option('--name <name>', 'the subdomain')
    .option('--replica', 'share the name with other replicas, instead of taking it over')
    .option('--allow-public-upstream', 'permit an upstream outside loopback and private networks');

export const addHttpFlags = (command: Command): Command =>
  command
    .option('--host-header <mode>', 'auto (the default), keep, rewrite, or the Host to send')
    .option('--ca <file>', "the CA of an HTTPS upstream's certificate")
    .option('--insecure', "skip the checks of an HTTPS upstream's certificate");

export const addTcpFlags = (command: Command): Command =>
  command
    .option('--secret <secret>', 'what the two ends of a TCP tunnel share (or PORTSPAN_SECRET)')
    .option('--resume-timeout <time>', 'how long a TCP connection waits for its next link (default: 60s)', seconds);

export const credentialsFlag = (): Option =>
  new Option('--credentials <user:password>', 'those of the proxy called --name').env('PORTSPAN_CREDENTIALS');

export function specOf(target: string, flags: TunnelFlags): TunnelSpec {
  return {
    target,
    protocol: flags.tcp ? 'tcp' : 'http',
    name: flags.name,
    replica: flags.replica,
    secret: flags.secret ?? ((flags.tcp && process.env.PORTSPAN_SECRET) || undefined),
    resume_timeout: flags.resumeTimeout,
    host_header: flags.hostHeader,
    ca: flags.ca && readText(flags.ca),
    insecure: flags.insecure,
    allow_public_upstream: flags.allowPublicUpstream,
  };
}
