import type { Guard } from './guard.ts';

export const rateLimit: Guard = ({ rateCount }, { throttles }) =>
  rateCount > 0 ? ({ request }) => throttles.countRequest(request) : undefined;
