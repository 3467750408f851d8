import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { UsageError } from '../../errors.ts';
import type { Context } from '../context.ts';
import { type ServeFlags, serve } from '../serve.ts';
import {
  addHttpFlags,
  addTunnelFlags,
  addViewFlags,
  credentialsFlag,
  specOf,
  type TunnelFlags,
} from '../tunnel-flags.ts';

const FILE_NAMES = ['portspan.yaml', 'portspan.yml'];

export function addHttpCommands(program: Command, context: Context): void {
  addViewFlags(addHttpFlags(addTunnelFlags(program.command('http'))))
    .description('expose a local HTTP service, or a folder')
    .usage('[options] <target> [-- command...]')
    .argument('<target>', '3000, host:3000, http(s)://host:port, a Unix socket or a folder')
    .argument('[command...]', 'after --: a command to run with PORTSPAN_URL set; the tunnel ends with it')
    .addOption(credentialsFlag())
    .action((target: string, command: string[], flags: TunnelFlags & ServeFlags) => {
      // A stray word must not be run as a program.
      if (command.length > 0 && process.argv.at(-command.length - 1) !== '--') {
        throw new UsageError(`"${command[0]}" is one argument too many. To run a command, put -- before it.`);
      }
      return serve(context, new Map([['', specOf(target, flags)]]), flags, command);
    });

  addViewFlags(program.command('start'))
    .description('start the tunnels of portspan.yaml')
    .argument('[names...]', 'only these')
    .option('--file <path>', 'another file')
    .option('--schema', "print the file's JSON schema instead")
    .action(async (names: string[], flags: ServeFlags & { file?: string; schema?: boolean }) => {
      if (flags.schema) {
        const schema = (await import('../../spec/schema.ts')).tunnelFileJsonSchema();
        return context.output.result(schema, () => JSON.stringify(schema, null, 2));
      }
      const path = flags.file ?? FILE_NAMES.find(existsSync);
      if (!path) throw new UsageError('There is no portspan.yaml in this folder. Write one, or give --file.');
      const { TunnelFile } = await import('../../spec/tunnel-file.ts');
      return serve(context, new TunnelFile(path).specs(names), flags);
    });
}
