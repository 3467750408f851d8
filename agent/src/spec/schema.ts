import * as z from 'zod';
import { ProxyName } from '../../../protocol/api/schemas.ts';
import type { TunnelSpec } from './tunnel-spec.ts';

export const TunnelSpecSchema = z.strictObject({
  target: z.union([z.string().min(1), z.int()]).describe('A port, host:port, http(s)://host:port or a Unix socket'),
  protocol: z.enum(['http', 'tcp']).optional().describe('http if not given'),
  replica: z.boolean().optional().describe('Share the name with other replicas'),
  secret: z.string().optional().describe('For tcp: what the other end must present'),
  resume_timeout: z
    .int()
    .min(1)
    .max(86_400)
    .optional()
    .describe('For tcp: seconds that a connection waits for its next link'),
  name: ProxyName.optional().describe('The subdomain'),
  host_header: z.string().optional().describe('auto, keep, rewrite, or the Host to send'),
  ca: z.string().optional().describe("The CA of an HTTPS upstream's certificate"),
  insecure: z.boolean().optional().describe("Skip the checks of an HTTPS upstream's certificate"),
  allow_public_upstream: z.boolean().optional().describe('Permit an upstream outside loopback and private networks'),
}) satisfies z.ZodType<TunnelSpec>;
