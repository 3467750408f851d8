import type { KeyringData } from '../../../protocol/api/keyring.ts';
import { checkWritable, readStored, writeStored } from '../home/files.ts';
import type { TunnelSpec } from '../options/generated.ts';

export interface SavedBridge {
  index: number;
  identity: string;
  url: string;
  /** The upstream, for people to read. */
  target: string;
  /** Always with a name or a hostname, and with any expiry as a moment. */
  spec: TunnelSpec;
  /** Whether it connects when the agent starts. */
  enabled: boolean;
  error: string | null;
  /** The serials of the keys that made it or were told its secret. It ends with any of them. */
  holders?: string[];
}

/** Stored format, version 1. */
interface StateData {
  version: 1;
  keyring?: KeyringData;
  lastIndex: number;
  bridges: SavedBridge[];
}

/** All that the long-running agent remembers. Each change is on disk before it takes effect. */
export class DaemonState {
  readonly #path: string;
  #data: StateData;

  constructor(path: string) {
    this.#path = path;
    this.#data = readStored<StateData>(path, 1) ?? { version: 1, lastIndex: 0, bridges: [] };
  }

  get data(): Readonly<StateData> {
    return this.#data;
  }

  update(changes: Partial<StateData>): void {
    const data = { ...this.#data, ...changes };
    writeStored(this.#path, data);
    this.#data = data;
  }

  /** For what has happened whether or not it can be written. The next change that succeeds writes it too. */
  note(changes: Partial<StateData>): void {
    this.#data = { ...this.#data, ...changes };
    this.update({});
  }

  checkWritable(): void {
    checkWritable(this.#path);
  }
}
