import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { UsageError } from '../../base/errors.ts';
import type { Context } from '../context.ts';
import { type ServeFlags, serve } from '../serve.ts';
import { addViewFlags } from '../tunnel-flags.ts';

const FILE_NAMES = ['portspan.yaml', 'portspan.yml'];

export function addStartCommand(program: Command, context: Context): void {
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
