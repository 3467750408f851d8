import { type Command, Option } from 'commander';
import type { ConnectionOptions } from '../client/client.ts';
import { LOG_LEVELS, type LogLevel, Output } from './output.ts';

interface GlobalFlags {
  json?: boolean;
  logLevel?: LogLevel;
  connectionAddress?: string;
  connectionToken?: string;
}

/** What every command gets from the flags that all of them share. */
export interface Context {
  output: Output;
  connection: ConnectionOptions;
}

/** Adds the shared flags, and returns the way to read them once they are parsed. */
export function addGlobalFlags(program: Command): () => Context {
  program
    .option('--connection-address <url>', 'the hub (or CONNECTION_ADDRESS)')
    .option('--connection-token <token>', 'a token for it (or CONNECTION_TOKEN)')
    .option('--json', 'print JSON Lines')
    .addOption(new Option('--log-level <level>', 'how much to log').choices(LOG_LEVELS).default('info'));
  let context: Context | undefined;
  return () => {
    const flags = program.opts<GlobalFlags>();
    context ??= {
      output: new Output(flags),
      connection: { address: flags.connectionAddress, token: flags.connectionToken },
    };
    return context;
  };
}
