/** What an object has done that Cloudflare counts. */
export interface Work {
  /** Each is a request of the Worker's too. */
  requests: number;
  /** From other objects, and to them. */
  calls: number;
  messages: number;
  rows: number;
  awakeMs: number;
  /** The calls that were for a console's live rates. */
  samples: number;
}

export const NO_WORK: Readonly<Work> = { requests: 0, calls: 0, messages: 0, rows: 0, awakeMs: 0, samples: 0 };

export function combine(one: Work, other: Work, how: (a: number, b: number) => number): Work {
  const kinds = Object.keys(NO_WORK) as (keyof Work)[];
  return { ...NO_WORK, ...Object.fromEntries(kinds.map((kind) => [kind, how(one[kind], other[kind])])) };
}
