/** The most that any hub could do: a Worker whose Durable Object returns a constant. */
const SMALL = 'x'.repeat(1024);

export class ProxyObject {
  fetch(): Response {
    return new Response(SMALL);
  }
}

export default {
  fetch: (request: Request, env: { PROXY: { getByName(name: string): { fetch: typeof fetch } } }) =>
    env.PROXY.getByName('ceiling').fetch(request),
};
