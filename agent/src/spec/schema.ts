import * as z from 'zod';
import { Hostname, ProxyName } from '../../../protocol/api/schemas.ts';
import type { TunnelSpec } from './tunnel-spec.ts';

const Target = z.union([z.string().min(1), z.int()], 'expected a port, an address or a path');
const Many = z.union([z.string(), z.array(z.string())], 'expected text or a list of texts; put a number in quotes');
const Headers = z.record(z.string(), z.string('expected text; put a number in quotes'));

const optional = z
  .strictObject({
    protocol: z.enum(['http', 'tcp']).describe('http if not given'),
    name: ProxyName.describe('The subdomain'),
    replica: z.boolean().describe('Share the name with other replicas'),
    allow_public_upstream: z.boolean().describe('Permit an upstream outside loopback and private networks'),
    allow_cidr: Many.describe('Let in only these address ranges'),
    deny_cidr: Many.describe('Refuse these address ranges'),
    expires: z.string().describe('End the tunnel after a time, such as 2h'),
    hostname: Hostname.describe("A custom hostname that the hub's admin has allowed"),
    host_header: z.string().describe('auto, keep, rewrite, or the Host to send'),
    ca: z.string().describe("The CA of an HTTPS upstream's certificate"),
    insecure: z.boolean().describe("Skip the checks of an HTTPS upstream's certificate"),
    spa: z.boolean().describe('For a folder: answer unknown pages with index.html'),
    routes: z.record(z.string(), Target).describe('Other upstreams, by path prefix'),
    request_headers: Headers.describe('Headers to set on requests'),
    remove_request_headers: z.array(z.string()),
    response_headers: Headers.describe('Headers to set on responses'),
    remove_response_headers: z.array(z.string()),
    basic_auth: Many.describe('USER:PASSWORD'),
    bearer: Many.describe('A token that visitors must send'),
    rate_limit: z.string().describe('Requests for each address, such as 100/1m'),
    verify_webhook: Many.describe('github:SECRET, stripe:SECRET or slack:SECRET'),
    secret: z.string().describe('For tcp: what the other end must present'),
    resume_timeout: z.int().min(1).max(86_400).describe('For tcp: seconds that a connection waits for its next link'),
  } satisfies Record<Exclude<keyof TunnelSpec, 'target'>, z.ZodType>)
  .partial();

export const TunnelSpecSchema = z.strictObject({
  target: Target.describe('A port, host:port, http(s)://host:port, a Unix socket or a folder'),
  ...optional.shape,
}) satisfies z.ZodType<TunnelSpec>;

export const TunnelFileSchema = z
  .strictObject({
    version: z.literal(1, 'this release knows version 1; update Portspan').optional(),
    tunnels: z.record(z.string(), TunnelSpecSchema, 'expected tunnels by name, each indented below it'),
  })
  .meta({ title: 'portspan.yaml' });

export const tunnelFileJsonSchema = (): object => z.toJSONSchema(TunnelFileSchema, { io: 'input', target: 'draft-7' });
