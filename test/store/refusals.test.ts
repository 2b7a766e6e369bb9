import { existsSync, readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { isUrl } from '../../src/store/postgres/url.js';
import { tempDir } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
import { PASSWORD, Postgres } from '../support/postgres.js';
import { client, newFile, open, raw, refusal } from './support.js';

describe('a SQLite file', () => {
  test('that is missing is not made', async () => {
    const file = newFile();
    expect(await refusal(file)).toMatch(/does not exist; .*keyturn init/);
    expect(existsSync(file)).toBe(false);
  });

  test.each([
    [/is not Keyturn's/, (file: string) => raw(file, 'create table recipes (name text)')],
    [/is not a SQLite database/, (file: string) => writeFileSync(file, 'some notes\n'.repeat(100))],
  ])('that is foreign stays untouched: %s', async (message, make) => {
    const file = newFile();
    await make(file);
    const before = readFileSync(file);
    expect(await refusal(file)).toMatch(message);
    expect(readFileSync(file)).toEqual(before);
    expect(readdirSync(dirname(file))).toEqual(['keyturn.db']);
  });

  test("is its owner's alone, journal and all", async () => {
    const file = newFile();
    await open(file);
    for (const suffix of ['', '-wal', '-shm']) expect(statSync(file + suffix).mode & 0o777).toBe(0o600);
  });

  test.each(['keyturn.db', 'data/keyturn.db', './a:b@c.db', '/srv/password=x/keyturn.db', '../12:00.db'])(
    'may be named %s',
    (path) => expect(isUrl(path)).toBe(false),
  );
});

describe('PostgreSQL', () => {
  let postgres: Postgres;
  let url: string;
  beforeAll(async () => {
    postgres = await Postgres.create();
    url = await postgres.newDatabase();
  });

  test('a URL from a file may have a byte-order mark and a line ending', async () => {
    expect((await open(`\ufeff${url}\r\n`)).shared).toBe(true);
  });

  test('a wrong password, user or database is named', async () => {
    expect(await refusal(url.replace(PASSWORD, 'hunter2'))).toBe(
      `cannot use the database ${url.replace(PASSWORD, '***')}: ` +
        'password authentication failed for user "keyturn"; check the user and the password',
    );
    expect(await refusal(url.replace(`:${PASSWORD}`, ''))).toMatch(/wants a password/);
    expect(await refusal(postgres.url('nowhere'))).toMatch(/"nowhere" does not exist; create it/);
    for (const option of ['bad=1', 'work_mem=much'])
      expect(await refusal(`${url}?options=-c ${option}`)).toMatch(/correct the URL's options/);
  });

  test('a database that Keyturn cannot have to itself stays untouched', async () => {
    const taken = await postgres.newDatabase();
    await raw(taken, "create table clients (name text); create user guest password 'hunter2'");
    expect(await refusal(taken)).toMatch(/"clients" already exists; give Keyturn a database or schema/);
    await raw(taken, 'revoke create on schema public from public');
    expect(await refusal(taken.replace(`keyturn:${PASSWORD}`, 'guest:hunter2'))).toMatch(
      /the right to create/,
    );
    const tables = await raw(taken, "select tablename from pg_tables where schemaname = 'public'");
    expect(tables).toEqual([{ tablename: 'clients' }]);

    await raw(taken, 'create schema own');
    const store = await open(`${taken}?options=-c search_path=own`);
    expect((await store.poll(-1)).sets).toHaveLength(1);
  });

  test('an encoding that cannot hold every text is refused at the start', async () => {
    const encoded = (name: string) => postgres.newDatabase(`encoding '${name}' template template0`);
    expect(await refusal(await encoded('LATIN1'))).toMatch(/LATIN1; create it with ENCODING 'UTF8'/);
    const store = await open(await encoded('SQL_ASCII'));
    await store.write((transaction) => transaction.saveClient(undefined, client('ключ')));
    expect(await store.read((reader) => reader.clients())).toMatchObject([{ name: 'ключ' }]);
  });

  test('the command line prints one line, and no password', async () => {
    const { code, stderr } = await keyturn(['init'], { env: { KEYTURN_DATABASE: `${url}?sslmode=require` } });
    expect(code).toBe(78);
    expect(stderr).toMatch(/^keyturn: .*:\*\*\*@.*sslmode asks for TLS, which the server does not offer\n$/);
    for (const args of [
      [url],
      ['init', '--database=x', `--databse=${url}`],
      ['migrate', '--from', url, '--to=x'],
    ]) {
      const ended = await keyturn(args, { cwd: tempDir() });
      expect(ended.code).not.toBe(0);
      expect(ended.stdout + ended.stderr).not.toContain(PASSWORD);
    }
  });

  test('a server that is down, or a standby, is an outage and confirms no view', async () => {
    await postgres.restart();
    const store = await open(url);
    await postgres.stop();
    expect(await refusal(url, false)).toMatch(/ECONNREFUSED.*check that the server is up/);
    await expect(store.poll(-1)).rejects.toMatchObject({ code: 'unavailable' });

    postgres.writeFile('standby.signal', '');
    await postgres.start();
    expect(await refusal(url, false)).toMatch(/connect to the primary/);
    await expect(store.poll(-1)).rejects.toThrow(/connect to the primary/);
    await raw(url, 'select pg_promote()');
    expect((await store.poll(-1)).sets).toHaveLength(1);
  });
});
