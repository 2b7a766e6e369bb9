import { Command, InvalidArgumentError, Option } from 'commander';
import type { Page } from '../../api/resources.js';
import { MAX_PER_PAGE } from '../../core/limits.js';
import { printable, snakeCase } from '../../core/text.js';
import { usage } from '../exit.js';
import { wholeNumber, withFlags } from '../flags.js';
import { ListOption } from '../strict-flags.js';
import { note, print } from '../terminal.js';
import { Api, type Answer, type Query } from './api.js';
import { connectionFlags, connectionOf } from './connection.js';

/** What `--json` prints, and what is printed without it. */
export interface Result {
  json: string;
  shownOnce?: boolean;
  plain(): Promise<string> | string;
}

export interface Definition<Flags> {
  /** The name, and the argument if there is one. */
  usage: string;
  description: string;
  flags?: Option[];
  examples: string[];
  run(api: Api, flags: Flags, argument: string): Promise<Result>;
}

export interface PageFlags {
  page?: number;
  perPage: number;
  order?: string[];
}

/** An empty value is mostly a shell variable that is not set, and the API would take it for its default. */
function notEmpty(text: string): string {
  if (text === '') throw new InvalidArgumentError('It must not be empty.');
  return text;
}

export function textFlag(flags: string, description: string): Option {
  return new Option(flags, description).argParser(notEmpty);
}

export function numberFlag(flags: string, description: string, most = 2 ** 31 - 1): Option {
  return new Option(flags, description).argParser(wholeNumber(1, most));
}

/** May be repeated. Commas separate values only where no value can hold one. */
export function listFlag(flags: string, description: string, { commas = false } = {}): Option {
  return new ListOption(
    flags,
    `${description}; ${commas ? 'comma-separated' : 'repeat it for more'}`,
  ).argParser((text, earlier: string[] | undefined) => [
    ...(earlier ?? []),
    ...(commas ? text.split(',').map((item) => item.trim()) : [text]).map(notEmpty),
  ]);
}

export const keySetFlag = (): Option => textFlag('--key-set <name>', 'the key set (default: "default")');
export const reasonFlag = (): Option => new Option('--reason <text>', 'why, for the audit trail');

export function pageFlags(orders: string): Option[] {
  return [
    numberFlag('--page <n>', 'the page'),
    numberFlag('--per-page <n>', 'entries a page', MAX_PER_PAGE).default(100),
    listFlag('--order <field[:desc]>', `sort by ${orders}`, { commas: true }),
  ];
}

/** The values of these flags under the API's names: `--max-ttl` gives `max_ttl`. */
export function fieldsOf(options: Option[], flags: object): Record<string, unknown> {
  const names = options.map((option) => option.attributeName());
  const given = Object.entries(flags).filter(([name]) => names.includes(name));
  return Object.fromEntries(given.map(([name, value]) => [snakeCase(name), value]));
}

export function filterQuery(fields: Record<string, unknown>): Query {
  return Object.fromEntries(
    Object.entries(fields).map(([name, value]) => [`filter[${name}]`, value]),
  ) as Query;
}

/** As `fieldsOf`, with null for each that `--unset` names. Nothing at all to change is refused. */
export function changesOf(options: Option[], flags: { unset?: string[] }): Record<string, unknown> {
  const changes = fieldsOf(options, flags);
  const fields = options.filter(({ negate }) => !negate);
  for (const given of flags.unset ?? []) {
    const option = fields.find((each) => each.name() === given.replaceAll('_', '-'));
    if (!option) throw usage(`--unset takes ${fields.map((each) => each.name()).join(', ')}`);
    const field = snakeCase(option.attributeName());
    if (changes[field] != null) throw usage(`--${option.name()} is both given and unset; choose one`);
    changes[field] = null;
  }
  if (Object.keys(changes).length === 0) throw usage('there is nothing to change; --help lists the flags');
  return changes;
}

export function result<Body>(
  { body, text }: Answer<Body>,
  plain: (body: Body) => Promise<string> | string,
): Result {
  return { json: text, plain: () => plain(body) };
}

/** For a change that the API answers with no body. */
export function done(message: string): Result {
  note(message);
  return { json: '', plain: () => '' };
}

// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- `plain` says what the path lists.
export async function listPage<Item>(
  api: Api,
  path: string,
  { page, perPage, order = [] }: PageFlags,
  query: Query,
  plain: (items: Item[]) => Promise<string> | string,
): Promise<Result> {
  const orders = order.map((criterion): [string, string] => {
    const [field = '', direction = 'asc'] = criterion.split(/[:=]/);
    return [`order[${field.replaceAll('-', '_')}]`, direction];
  });
  if (new Map(orders).size < orders.length) throw usage('--order names a field twice; name it once');
  const answer = await api.get<Page<Item>>(path, {
    ...query,
    page,
    per_page: perPage,
    ...Object.fromEntries(orders),
  });
  const { data, meta } = answer.body;
  if (data.length < meta.total) {
    note(
      `Page ${meta.page} of ${meta.last_page}, with ${data.length} of ${meta.total} entries; --page shows another.`,
    );
  }
  return result(answer, () => plain(data));
}

/** A command that calls the API. */
export function remoteCommand<Flags>(definition: Definition<Flags>): Command {
  const [name, argument] = definition.usage.split(' ');
  const command = withFlags(new Command(name), definition.flags ?? [])
    .description(definition.description)
    .option('--json', 'print JSON, for scripts')
    .addHelpText('after', `\nExample:\n  ${definition.examples.join('\n  ')}`);
  if (argument) command.argument(argument, '', notEmpty);
  withFlags(command.optionsGroup('Connection (the credential comes from KEYTURN_TOKEN):'), connectionFlags());
  return command.action(async () => {
    const flags = command.opts<Flags & { json?: boolean }>();
    const outcome = await definition.run(new Api(await connectionOf(command)), flags, command.args[0] ?? '');
    const text = flags.json ? printable(outcome.json.trim()) : await outcome.plain();
    if (text !== '') await print(text, outcome);
  });
}

export function group(name: string, description: string, commands: Command[]): Command {
  return commands.reduce(
    (parent, command) => parent.addCommand(command),
    new Command(name).description(description),
  );
}
