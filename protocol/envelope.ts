export interface Status {
  code: number;
  message: string;
  /** On a failure: its cause, and what to do next. */
  detail?: string;
  fingerprint?: string;
}

export type Chunk<Entity = unknown> =
  { kind: 'status'; payload: Status } | { kind: 'total'; payload: number } | { kind: 'entity'; payload: Entity };

export const statusChunk = (payload: Status): Chunk<never> => ({ kind: 'status', payload });
export const entityChunk = <Entity>(payload: Entity): Chunk<Entity> => ({ kind: 'entity', payload });

export const OK_CHUNK = statusChunk({ code: 200, message: 'OK' });
