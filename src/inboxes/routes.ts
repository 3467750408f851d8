import * as z from 'zod';
import { Failure } from '../../protocol/api/failure.ts';
import { type Call, type Route, route } from '../../protocol/api/route.ts';
import { pages, rowsOf } from '../../protocol/api/rows.ts';
import { callProxy } from '../platform/objects.ts';
import type { Proxies } from '../proxies/proxies.ts';

const PATH = '/api/proxy/:identity/inbox';

const entity = z.object({
  index: z.int(),
  id: z.string(),
  status: z.enum(['waiting', 'failed']),
  received_at: z.string(),
  method: z.string(),
  path: z.string(),
  bytes: z.int(),
  attempts: z.int(),
  failure: z.string().nullable(),
});

function required<Found>(found: Found | undefined): Found {
  if (!found)
    throw new Failure(
      404,
      'This inbox has no such request. It may have been delivered; "portspan inbox list NAME" shows the rest.',
    );
  return found;
}

export function inboxRoutes(proxies: Proxies): Route[] {
  const identityOf = ({ caller, subject }: Call) => proxies.require(caller, subject).identity;
  const act = (call: Call, action: 'retry' | 'drop') =>
    callProxy(identityOf(call), async (object) => [...(await object.changeInbox(action, call.item || undefined))], {
      isIdempotent: false,
    });
  const common = { access: 'PROXY', entity } as const;

  return [
    route({
      ...common,
      method: 'GET',
      path: PATH,
      summary: "The requests in a proxy's inbox, oldest first",
      list(call) {
        const identity = identityOf(call);
        return {
          batches: pages(call.from, (next, size) =>
            callProxy(identity, async (object) => [...(await object.listInbox(next, size))]),
          ),
        };
      },
    }),
    route({
      ...common,
      method: 'DELETE',
      path: PATH,
      summary: 'Drop them all',
      list: async (call) => rowsOf(await act(call, 'drop'), 0),
    }),
    route({
      ...common,
      method: 'POST',
      path: `${PATH}/retry`,
      summary: 'Try again all that failed',
      list: async (call) => rowsOf(await act(call, 'retry'), 0),
    }),
    route({
      method: 'GET',
      path: `${PATH}/:item`,
      summary: 'One, by id or index, with its headers and the start of its body',
      access: 'PROXY',
      entity: entity.extend({ headers: z.array(z.array(z.string())), body_base64: z.string(), truncated: z.boolean() }),
      async one(call) {
        if (call.caller.permissions.includes('READ_ONLY'))
          throw new Failure(403, 'A stored request may hold secrets, so a READ_ONLY key may only list them.');
        return required(await callProxy(identityOf(call), async (object) => object.showInbox(call.item)));
      },
    }),
    route({
      ...common,
      method: 'DELETE',
      path: `${PATH}/:item`,
      summary: 'Drop one',
      one: async (call) => required((await act(call, 'drop'))[0]),
    }),
    route({
      ...common,
      method: 'POST',
      path: `${PATH}/:item/retry`,
      summary: 'Try one again',
      one: async (call) => required((await act(call, 'retry'))[0]),
    }),
  ];
}
