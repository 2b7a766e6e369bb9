// Writes docs/reference.md from the protos, the table of settings and the command line. Run it with `npm run docs`.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import {
  createFileRegistry,
  fromBinary,
  getOption,
  type DescField,
  type FileRegistry,
} from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import type { Command, Option } from 'commander';
import { COMMANDS } from '../src/cli/commands.js';
import { offerDatabaseFile } from '../src/cli/database-file.js';
import { connectionFlags } from '../src/cli/remote/connection.js';
import { parseDuration } from '../src/core/duration.js';
import { SETTINGS, type SettingName } from '../src/core/keys/settings.js';
import { scope } from '../src/gen/keyturn/v1/options_pb.js';
import { bindingsOf } from '../src/transports/http/routes.js';
import { commentOf } from '../src/transports/rest/openapi/comments.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
export const REFERENCE_FILE = `${ROOT}docs/reference.md`;

const code = (text: string): string => `\`${text}\``;

function table(headings: string[], rows: string[][]): string {
  const line = (cells: string[]): string => cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ');
  return [line(headings), headings.map(() => '---').join('|'), ...rows.map(line)].join('\n');
}

function protos(): FileRegistry {
  const image = execFileSync(`${ROOT}node_modules/.bin/buf`, ['build', '-o', '-'], { cwd: ROOT });
  return createFileRegistry(fromBinary(FileDescriptorSetSchema, image));
}

function routes(registry: FileRegistry): string {
  const methods = [...registry].flatMap((type) =>
    type.kind === 'service' && type.typeName.startsWith('keyturn.') ? type.methods : [],
  );
  const rows = methods.map((method) => {
    const paths = bindingsOf(method).map(({ verb, path, status }) => {
      const route = code(`${verb} ${path.replace('/api/v1/', '')}`);
      return status === 200 ? route : `${route} (${status})`;
    });
    const name = `${method.parent.name.replace(/Service$/, '')}.${method.name}`;
    const [summary = ''] = commentOf(method).split(/\.(?: |$)/);
    return [name, paths.join(', '), getOption(method, scope), summary];
  });
  return table(['RPC', 'REST', 'Scope', 'Does'], rows);
}

/** The comment tells users of the protos the default, so it must agree with the table. */
function settingRow(field: DescField): string[] {
  const { kind, default: value } = SETTINGS[field.localName as SettingName];
  const [sentence, stated = ''] = / Default (\S+)\.$/.exec(commentOf(field)) ?? [''];
  const usual = String(value ?? '');
  if ((kind === 'duration' && stated ? String(parseDuration(field.name, stated)) : stated) !== usual)
    throw new Error(
      `the comment of ${field.toString()} must end with its default, as in "Default ${usual}."`,
    );
  return [code(field.name), stated || 'none', commentOf(field).replace(sentence, '')];
}

function settings(registry: FileRegistry): string {
  const fields = registry.getMessage('keyturn.v1.KeySet')?.fields ?? [];
  const rows = fields.filter(({ localName }) => localName in SETTINGS).map(settingRow);
  return table(['Setting', 'Default', 'Meaning'], rows);
}

function policy(registry: FileRegistry): string {
  const fields = registry.getMessage('keyturn.v1.Policy')?.fields ?? [];
  return table(
    ['Limit', 'Meaning'],
    fields.map((field) => [code(field.name), commentOf(field)]),
  );
}

function flags(options: readonly Option[]): string {
  const rows = options.map((option) => {
    const usual: unknown = option.defaultValueDescription ?? option.defaultValue;
    const meaning = option.description.replace(/ \(env: \w+\)$/, '');
    return [code(option.long ?? ''), usual === undefined ? meaning : `${meaning} (${usual})`];
  });
  return table(['Flag', 'Meaning (default)'], rows);
}

function commandRows(command: Command, prefix = ''): string[][] {
  const name = prefix + command.name();
  if (command.commands.length > 0) return command.commands.flatMap((each) => commandRows(each, `${name} `));
  const names = command.registeredArguments.map((argument) => {
    const word = argument.name().toUpperCase();
    return argument.required ? word : `[${word}]`;
  });
  return [[code([name, ...names].join(' ')), command.description()]];
}

export async function referencePage(): Promise<string> {
  const registry = protos();
  const commands = await Promise.all(Object.values(COMMANDS).map((load) => load()));
  const serve = await COMMANDS.serve();
  offerDatabaseFile(serve);
  return `<!-- Made by "npm run docs" from the protos' comments and the commands' help. Edit those. -->

# Reference

## Routes

Paths without a leading slash are under \`/api/v1\`, and each service's name ends in \`Service\`. The
[protos](../proto/keyturn/v1) and \`/openapi.json\` describe every field.

${routes(registry)}

## Key set settings

Durations are whole seconds, up to \`3650d\`. Each setting is also a flag of \`keyturn sets\`.

${settings(registry)}

## Policy limits

List entries match exactly, or by prefix with a trailing \`*\`. An empty list limits nothing.

${policy(registry)}

## Server flags

For \`keyturn serve\`. Each has a [variable](deployment.md#flags-and-listeners) too.

${flags(serve.options)}

## Commands

\`--help\` gives a command's flags and an example.

${table(
  ['Command', 'Does'],
  commands.flatMap((command) => commandRows(command)),
)}

Those that call a server take these flags, or their variables:

${flags(connectionFlags())}
`;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(REFERENCE_FILE, await referencePage());
