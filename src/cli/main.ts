#!/usr/bin/env node
// The `keyturn` command. The files here turn flags into settings, and run the server or work on its database and token.
// Those in remote/ call a running server over REST. It may import every folder of the server, and none imports it.
import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { messageOf } from '../core/errors.js';
import { COMMANDS } from './commands.js';
import { offerDatabaseFile } from './database-file.js';
import { EXIT, exitCodeOf } from './exit.js';
import { refuseAmbiguousFlags } from './strict-flags.js';
import { note } from './terminal.js';

const EXAMPLE = `
Example:
  keyturn dev
  export KEYTURN_TOKEN=$(cat .keyturn/admin-token)    # in another terminal
  keyturn sign --sub user-1 | keyturn verify`;

/** Commander repeats an unknown word whole, and `--pin=1234` or a URL with a password may be one. */
function sayUsageError(message: string): void {
  const line = message
    .trim()
    .replace(/^error: /, '')
    .replace('\n(Did you mean', ' (Did you mean');
  const name = /^(unknown (?:option|command) ')(--[\w-]*|-\w?|[\w-]*)(.*)'/s;
  note(
    `keyturn: ${line.replace(name, (_, start: string, word: string, rest) => `${start}${word}${rest ? '…' : ''}'`)}`,
  );
}

function configure(command: Command): void {
  // With positional options, a kid that starts with -V is not taken for --version.
  command.exitOverride().enablePositionalOptions().configureOutput({ outputError: sayUsageError });
  offerDatabaseFile(command);
  refuseAmbiguousFlags(command);
  command.commands.forEach(configure);
}

async function buildProgram(wanted: string | undefined): Promise<Command> {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };
  const program = new Command('keyturn')
    .description('Signs JWTs with keys that never leave a PKCS#11 token.')
    .version(version)
    .addHelpText('after', EXAMPLE);
  const all = Object.entries(COMMANDS);
  const named = all.filter(([name]) => name === wanted);
  for (const [, load] of named.length > 0 ? named : all) program.addCommand(await load());
  configure(program);
  return program;
}

async function run(): Promise<number> {
  try {
    await (await buildProgram(process.argv[2])).parseAsync();
    return Number(process.exitCode ?? 0);
  } catch (error) {
    // Commander has already said what is wrong.
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
    note(`keyturn: ${messageOf(error)}`);
    return exitCodeOf(error);
  }
}

const code = await run();
// A stuck connection must not keep the process, but what it has printed must get out first.
for (const stream of [process.stdout, process.stderr]) {
  await new Promise((resolve) => stream.on('error', resolve).write('', resolve));
}
process.exit(code);
