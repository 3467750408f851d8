import { resolve } from 'node:path';
import { Argument, type Command } from 'commander';
import { PortspanError } from '../../base/errors.ts';
import { normalizeAddress } from '../../client/address.ts';
import { configuredAddress, tokenAddress } from '../../client/settings.ts';
import { expandTilde, isInlineKey, loadPrivateKey } from '../../home/key-files.ts';
import { Profile, SETTINGS, type Setting } from '../../home/profile.ts';
import type { Context } from '../context.ts';
import { printFields } from '../listing.ts';
import { printable } from '../output.ts';

export function addConfigCommands(program: Command, context: Context): void {
  const open = () => new Profile(context.connection.profile);
  const setting = (syntax: string) => new Argument(syntax).choices(SETTINGS);

  function show(): void {
    const profile = open();
    const [address, key, token] = SETTINGS.map((name) => profile.get(name));
    const shown = {
      profile: profile.path,
      'connection-address': address,
      'connection-key': key && isInlineKey(key) ? '(hidden)' : key,
      'connection-token': token && '(hidden)',
    };
    printFields(context.output, shown, shown);
  }

  /** A stored token stays bound to its address when the profile's address changes or goes. */
  const keepBinding = (profile: Profile, fallback?: string) => ({
    'token-address': profile.get('connection-token') && (tokenAddress(profile) ?? fallback),
  });

  function set(name: Setting, typed: string): void {
    const profile = open();
    const value = typed.trim();
    if (name === 'connection-address') {
      profile.update({ [name]: normalizeAddress(value), ...keepBinding(profile, normalizeAddress(value)) });
    } else if (name === 'connection-token') {
      profile.update({ [name]: value, 'token-address': configuredAddress(context.connection, profile) });
    } else {
      loadPrivateKey(value, context.connection.onWarning);
      profile.update({ [name]: isInlineKey(value) ? value : resolve(expandTilde(value)) });
    }
  }

  const config = program.command('config').description('show or change the profile').action(show);
  config
    .command('get')
    .description('print one setting, or all with secrets hidden')
    .addArgument(setting('[setting]'))
    .action((name: Setting | undefined) => {
      if (!name) return show();
      const value = open().get(name);
      if (value === undefined) {
        throw new PortspanError('not-set', `${name} is not set. Use "portspan config set ${name} VALUE".`);
      }
      context.output.result({ [name]: value }, () => value.split('\n').map(printable).join('\n'));
    });
  config
    .command('set')
    .description('change a setting')
    .addArgument(setting('<setting>'))
    .argument('<value>')
    .action((name: Setting, value: string) => {
      set(name, value);
      context.output.result({ set: name }, () => undefined);
    });
  config
    .command('unset')
    .description('remove a setting')
    .addArgument(setting('<setting>'))
    .action((name: Setting) => {
      const profile = open();
      profile.update({
        [name]: undefined,
        ...(name === 'connection-token' ? { 'token-address': undefined } : keepBinding(profile)),
      });
      context.output.result({ unset: name }, () => undefined);
    });
}
