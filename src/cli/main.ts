#!/usr/bin/env node
import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { ConfigError, messageOf } from '../core/errors.js';
import { printable, redact } from '../core/text.js';
import { backupCommand } from './backup.js';
import { devCommand } from './dev.js';
import { doctorCommand } from './doctor.js';
import { initCommand } from './init.js';
import { migrateCommand } from './migrate.js';
import { serveCommand } from './serve.js';

/** 78 is EX_CONFIG: a supervisor can be told not to restart on it. */
const EXIT = { failure: 1, usage: 2, config: 78 };

function buildProgram(): Command {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };
  const program = new Command('keyturn').description(
    'Signs JWTs with keys that never leave a PKCS#11 token.',
  );
  for (const command of [devCommand(), initCommand(), serveCommand(), doctorCommand()])
    program.addCommand(command);
  program.addCommand(backupCommand()).addCommand(migrateCommand());
  const configure = (command: Command): void => {
    command.exitOverride().commands.forEach(configure);
  };
  configure(program.version(version));
  return program;
}

async function run(): Promise<number> {
  try {
    await buildProgram().parseAsync();
    return Number(process.exitCode ?? 0);
  } catch (error) {
    // Commander has already said what is wrong.
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
    process.stderr.write(`keyturn: ${printable(redact(messageOf(error)))}\n`);
    return error instanceof ConfigError ? EXIT.config : EXIT.failure;
  }
}

const code = await run();
// A stuck connection must not keep the process, but what it has printed must get out first.
for (const stream of [process.stdout, process.stderr]) {
  await new Promise((resolve) => stream.on('error', resolve).write('', resolve));
}
process.exit(code);
