import { type Context, Hono } from 'hono';
import { z } from 'zod';
import { bearerToken } from '../../protocol/authorization.ts';
import { entityChunk, statusChunk } from '../../protocol/envelope.ts';
import { nameProblem } from '../../protocol/identity.ts';
import { sameSecret } from '../../protocol/secrets.ts';
import { type Env, registry } from '../env.ts';
import { publicUrl } from '../hosts.ts';

const NewProxy = z.strictObject({
  name: z.string().toLowerCase().optional(),
  traffic_limit: z.int().positive().optional(),
});
const OK = statusChunk({ code: 200, message: 'OK' });

const failure = (code: number, message: string, detail: string) =>
  Response.json([statusChunk({ code, message, detail })], { status: code });

function proxyChunk(context: Context<{ Bindings: Env }>, proxy: { name: string }) {
  return entityChunk({ ...proxy, url: publicUrl(proxy.name, new URL(context.req.url), context.env) });
}

function answer(context: Context<{ Bindings: Env }>, proxy: { name: string } | undefined): Response {
  if (!proxy) return failure(404, 'Proxy not available', 'No proxy has this identity.');
  return Response.json([OK, proxyChunk(context, proxy)]);
}

export const api = new Hono<{ Bindings: Env }>({ strict: false })
  .get('/api/engine/healthcheck', () => Response.json([OK, entityChunk({ healthy: true })]))
  .use('/api/*', async (context, next) => {
    const token = bearerToken(context.req.header('authorization'));
    const adminToken = context.env.PORTSPAN_ADMIN_TOKEN;
    if (token && adminToken && sameSecret(token, adminToken)) return next();
    return failure(401, 'Unauthorized', 'Send the admin token as a bearer token.');
  })
  .post('/api/proxy', async (context) => {
    const { data, error } = NewProxy.safeParse(await context.req.json().catch(() => undefined));
    const problem = error ? z.prettifyError(error) : data.name !== undefined && nameProblem(data.name);
    if (problem) return failure(400, 'Bad request', problem);
    const proxy = await registry(context.env).create(data?.name, data?.traffic_limit);
    return proxy ? answer(context, proxy) : failure(409, 'Name taken', 'Choose another name.');
  })
  .get('/api/proxy', async (context) => {
    const proxies = await registry(context.env).list();
    return Response.json([
      OK,
      { kind: 'total', payload: proxies.length },
      ...proxies.map((p) => proxyChunk(context, p)),
    ]);
  })
  .get('/api/proxy/:identity', async (c) => answer(c, await registry(c.env).get(c.req.param('identity'))))
  .delete('/api/proxy/:identity', async (c) => answer(c, await registry(c.env).remove(c.req.param('identity'))))
  .post('/api/proxy/:identity/credential', async (c) =>
    answer(c, await registry(c.env).addCredential(c.req.param('identity'))),
  )
  .notFound(() => failure(404, 'Not found', 'The hub has no such route.'));
