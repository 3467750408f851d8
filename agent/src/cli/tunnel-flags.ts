/** The flags that describe a tunnel, for every command that makes one. */
import { type Command, Option } from 'commander';
import { readText } from '../home/files.ts';
import type { TunnelSpec } from '../spec/tunnel-spec.ts';
import { collect, parsePairs, port, seconds } from './parse.ts';

type Lists = Partial<Record<'allowCidr' | 'denyCidr' | 'basicAuth' | 'bearer' | 'verifyWebhook' | 'route', string[]>>;
type HeaderLists = Partial<
  Record<'requestHeader' | 'removeRequestHeader' | 'responseHeader' | 'removeResponseHeader', string[]>
>;
type Texts = Partial<
  Record<'name' | 'hostname' | 'hostHeader' | 'ca' | 'expires' | 'rateLimit' | 'secret' | 'credentials', string>
>;
type Switches = Partial<Record<'tcp' | 'replica' | 'insecure' | 'spa' | 'allowPublicUpstream', boolean>>;

export type TunnelFlags = Lists & HeaderLists & Texts & Switches & { resumeTimeout?: number };

export const addTunnelFlags = (command: Command): Command =>
  command
    .option('--name <name>', 'the subdomain')
    .option('--replica', 'share the name with other replicas, instead of taking it over')
    .option('--allow-public-upstream', 'permit an upstream outside loopback and private networks')
    .option('--allow-cidr <range>', 'let in only these addresses', collect)
    .option('--deny-cidr <range>', 'refuse these addresses', collect)
    .option('--expires <time>', 'end the tunnel after a time, such as 2h');

export const addHttpFlags = (command: Command): Command =>
  command
    .option('--basic-auth <user:password>', 'ask visitors for this', collect)
    .option('--bearer <token>', 'ask visitors for this token', collect)
    .option('--rate-limit <n/period>', 'for each address, such as 100/1m')
    .option('--verify-webhook <provider:secret>', 'let in only what github, stripe or slack signed', collect)
    .option('--hostname <hostname>', "a custom hostname that the hub's admin has allowed")
    .option('--route <prefix=target>', 'another upstream for some paths, such as /api=4000', collect)
    .option('--spa', 'for a folder: answer unknown pages with index.html')
    .option('--request-header <name:value>', 'set a header on requests', collect)
    .option('--remove-request-header <name>', 'remove one', collect)
    .option('--response-header <name:value>', 'set a header on responses', collect)
    .option('--remove-response-header <name>', 'remove one', collect)
    .option('--host-header <mode>', 'auto (the default), keep, rewrite, or the Host to send')
    .option('--ca <file>', "the CA of an HTTPS upstream's certificate")
    .option('--insecure', "skip the checks of an HTTPS upstream's certificate");

export const addTcpFlags = (command: Command): Command =>
  command
    .option('--secret <secret>', 'what the two ends of a TCP tunnel share (or PORTSPAN_SECRET)')
    .option('--resume-timeout <time>', 'how long a TCP connection waits for its next link (default: 60s)', seconds);

export const addViewFlags = (command: Command): Command =>
  command
    .option('--qr', 'show the URL as a QR code')
    .option('--no-inspect', 'run no inspector')
    .option('--inspect-port <port>', 'the first port to try for the inspector (default: 4040)', port);

export const credentialsFlag = (): Option =>
  new Option('--credentials <user:password>', 'those of the proxy called --name').env('PORTSPAN_CREDENTIALS');

export function specOf(target: string, flags: TunnelFlags): TunnelSpec {
  return {
    target,
    protocol: flags.tcp ? 'tcp' : 'http',
    name: flags.name,
    replica: flags.replica,
    allow_public_upstream: flags.allowPublicUpstream,
    allow_cidr: flags.allowCidr,
    deny_cidr: flags.denyCidr,
    expires: flags.expires,
    hostname: flags.hostname,
    host_header: flags.hostHeader,
    ca: flags.ca && readText(flags.ca),
    insecure: flags.insecure,
    spa: flags.spa,
    routes: parsePairs(flags.route, '=', '--route'),
    request_headers: parsePairs(flags.requestHeader, ':', '--request-header'),
    remove_request_headers: flags.removeRequestHeader,
    response_headers: parsePairs(flags.responseHeader, ':', '--response-header'),
    remove_response_headers: flags.removeResponseHeader,
    basic_auth: flags.basicAuth,
    bearer: flags.bearer,
    rate_limit: flags.rateLimit,
    verify_webhook: flags.verifyWebhook,
    secret: flags.secret ?? ((flags.tcp && process.env.PORTSPAN_SECRET) || undefined),
    resume_timeout: flags.resumeTimeout,
  };
}
