import type { GuardRules } from '../../protocol/guards.ts';
import type { Vigil } from '../platform/vigil.ts';
import type { Throttles } from './throttles.ts';

/** A request on its way past the guards. They may change what the upstream gets of it. */
export interface Arrival {
  readonly request: Request;
  /** What was taken off the front of the path, under /t/NAME/. */
  readonly prefix?: string;
  /** Headers that the upstream gets in place of the visitor's; none for a name that is meant for the hub. */
  headers?: Record<string, string | undefined>;
  /** Once a guard has read it. */
  body?: Uint8Array[];
}

/** What guards may use of their proxy. */
export interface Post {
  readonly identity: string;
  readonly vigil: Vigil;
  readonly throttles: Throttles;
}

/** A refusal, or nothing if the visitor passes. */
export type Verdict = Response | undefined;

export type Check = (arrival: Arrival) => Verdict | Promise<Verdict>;

/** Gives the check for its part of the rules, or nothing if that part is not set. */
export type Guard = (rules: GuardRules, post: Post) => Check | undefined;
