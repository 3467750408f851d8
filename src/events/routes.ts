import * as z from 'zod';
import { flag, type Route, route, wholeNumber } from '../../protocol/api/route.ts';
import type { EventLog } from './event-log.ts';

export const eventRoutes = (events: EventLog): Route[] => [
  route({
    method: 'GET',
    path: '/api/event',
    summary: 'The event log, oldest first',
    access: 'PROXY',
    query: z.object({ follow: flag.optional(), last: wholeNumber.optional() }),
    entity: z.object({ index: z.int(), time: z.string(), type: z.string(), subject: z.string(), detail: z.string() }),
    list: ({ caller, from, query }) => events.list(caller, { from, ...query }),
  }),
];
