import { type Budget, detached } from '../../protocol/link/budget.ts';
import { MiB } from '../../protocol/link/limits.ts';
import { pipeBody } from '../platform/read-body.ts';
import type { Busy, Vigil } from '../platform/vigil.ts';
import { senderOfRequest } from '../platform/visitor-address.ts';

/** For the whole isolate. */
const MAX_UNVERIFIED_BYTES = 32 * MiB;
const TIMEOUT_MS = 30_000;

interface Reading extends Busy {
  sender: string;
  budget: Budget;
  bytes: number;
  endAt: number;
  /** Absent once it was dropped. */
  parts: Uint8Array[] | undefined;
}

/** Oldest first. */
const readings = new Set<Reading>();
let heldBytes = 0;

function drop(reading: Reading): void {
  if (!readings.delete(reading)) return;
  heldBytes -= reading.bytes;
  reading.budget.hold(-reading.bytes);
  reading.parts = undefined;
}

/** Whoever holds most loses their oldest body, so that uploads which never end cannot keep out those that do. */
function makeRoom(): void {
  while (heldBytes > MAX_UNVERIFIED_BYTES) {
    const total = (all: Reading[]) => all.reduce((sum, { bytes }) => sum + bytes, 0);
    const [greediest] = [...Map.groupBy(readings, ({ sender }) => sender).values()].sort((a, b) => total(b) - total(a));
    const oldest = greediest?.find(({ bytes }) => bytes > 0);
    if (!oldest) return;
    drop(oldest);
  }
}

/** A whole body in the parts that it came in, or nothing if it is too long, too slow, or had to make room. */
export async function readUnverified(request: Request, limit: number, vigil: Vigil): Promise<Uint8Array[] | undefined> {
  if (Number(request.headers.get('content-length')) > limit) return undefined;
  // An object that was reset leaves its readings behind.
  for (const other of readings) {
    if (other.endAt > Date.now()) break;
    drop(other);
  }
  const { budget } = vigil;
  const reading: Reading = {
    settle: () => false,
    sender: senderOfRequest(request),
    budget,
    bytes: 0,
    endAt: Date.now() + TIMEOUT_MS,
    parts: [],
  };
  readings.add(reading);
  vigil.keepAwake(reading);
  const keep = (part: Uint8Array) => {
    if (!reading.parts || reading.bytes + part.length > limit) throw new Error('too large');
    reading.parts.push(part);
    reading.bytes += part.length;
    heldBytes += part.length;
    budget.hold(part.length);
    makeRoom();
  };
  try {
    await pipeBody(request, (part) => keep(detached(part)), TIMEOUT_MS);
    return reading.parts;
  } catch {
    return undefined;
  } finally {
    vigil.letSleep(reading);
    drop(reading);
  }
}
