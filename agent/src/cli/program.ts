import { Command, CommanderError } from 'commander';
import { errorMessage, PortspanError, UsageError } from '../base/errors.ts';
import { tuneCollector } from '../bridge/garbage.ts';
import { addAccessKeyCommands } from './commands/access-key.ts';
import { addBootCommands } from './commands/boot.ts';
import { addBridgeCommands } from './commands/bridge.ts';
import { addConfigCommands } from './commands/config.ts';
import { addConnectCommand } from './commands/connect.ts';
import { addConsoleCommand } from './commands/console.ts';
import { addDoctorCommand } from './commands/doctor.ts';
import { addEngineCommands } from './commands/engine.ts';
import { addEventsCommand } from './commands/events.ts';
import { addHttpCommand } from './commands/http.ts';
import { addKeyCommands } from './commands/key.ts';
import { addLocalProxyCommand } from './commands/localproxy.ts';
import { addLoginCommand } from './commands/login.ts';
import { addProxyCommands } from './commands/proxy.ts';
import { addSecureTunnelCommands } from './commands/secure-tunnel.ts';
import { addStartCommand } from './commands/start.ts';
import { addTcpCommand } from './commands/tcp.ts';
import { Context } from './context.ts';

const EXIT_FAILURE = 1;
const EXIT_USAGE = 2;
/** `portspan 3000` is short for `portspan http 3000`. */
const LOOKS_LIKE_TARGET = /^(\d+|\.|.*[:/].*)$/;

const COMMANDS = [
  addHttpCommand,
  addStartCommand,
  addTcpCommand,
  addConnectCommand,
  addLoginCommand,
  addConfigCommands,
  addKeyCommands,
  addProxyCommands,
  addEngineCommands,
  addEventsCommand,
  addConsoleCommand,
  addDoctorCommand,
  addBootCommands,
  addBridgeCommands,
  addSecureTunnelCommands,
  addAccessKeyCommands,
  addLocalProxyCommand,
];

export async function run(args: string[], version: string): Promise<void> {
  const program = new Command('portspan')
    .description('Give a local port a public address, through your own hub.')
    .version(version)
    .exitOverride()
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError('(add --help for usage)');
  const context = new Context(program);
  for (const add of COMMANDS) add(program, context);

  tuneCollector();
  // A reader such as `head` may leave early, which is no failure.
  process.stdout.on('error', () => process.exit());
  // A log that cannot be written is no reason to stop serving.
  process.stderr.on('error', () => {});
  try {
    const [first] = program.parseOptions(args).operands;
    await program.parseAsync(first && LOOKS_LIKE_TARGET.test(first) ? ['http', ...args] : args, { from: 'user' });
  } catch (error) {
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? 0 : EXIT_USAGE;
      return;
    }
    const { output } = context;
    const code = error instanceof PortspanError ? error.code : 'failure';
    output.result({ event: 'error', code, message: errorMessage(error) }, () => undefined);
    output.log('error', errorMessage(error));
    if (error instanceof Error && error.stack) output.log('debug', error.stack);
    process.exitCode = error instanceof UsageError ? EXIT_USAGE : EXIT_FAILURE;
  }
}
