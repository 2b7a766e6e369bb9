import { existsSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { ConfigError } from '../../src/core/errors.js';
import { createPool } from '../../src/store/postgres-connections.js';
import { isUrl, parseUrl } from '../../src/store/postgres-url.js';
import { Store } from '../../src/store/store.js';
import { certificate } from '../support/certificates.js';
import { tempDir } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
import { PASSWORD, Postgres } from '../support/postgres.js';
import { client, newFile, open, raw } from './support.js';

/** The message with which the location is refused. `lasting` is whether a restart would be in vain. */
async function refusal(location: string, lasting = true) {
  const error = await Store.open(location).then(
    (store) => store.close(),
    (reason) => reason,
  );
  expect(error).toBeInstanceOf(Error);
  expect(error instanceof ConfigError, error.message).toBe(lasting);
  expect(error.message).not.toMatch(/hunter2|secret/);
  return error.message;
}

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

// These are only parsed: nothing connects.
test.each([
  ['mysql://u:hunter2@db/k', /must start with postgres:/],
  ['postgres:/u:hunter2@db/k', /must start with postgres:/],
  ['"postgres://u:hunter2@db/k"', /must start with postgres:/],
  ['u:hunter2/x@db/k', /must start with postgres:/],
  ['host=db password=hunter2', /must start with postgres:/],
  ['db.example.com:6000/keyturn', /must start with postgres:/],
  [':memory:', /with \.\//],
  ['postgres://u:hunter2@db:99999/k', /check its port/],
  ['postgres://u:hunter2@db/k?port=x', /has a port/],
  ['postgres://u:1/hunter2@db/k', /percent-encode/],
  ['postgres://u:1#hunter2@db/k', /percent-encode/],
  ['postgres://u:hunter2%ff@db/k', /percent-encode/],
  ['postgres://db/k;password=hunter2', /malformed/],
  ['postgres://db/k?sslmode=require?password=hunter2', /malformed/],
  ['postgres://u:1?hunter2=x@db/k', /has a parameter that/],
  ['postgres://db/k?password=a&hunter2', /has a parameter that/],
  ['postgres://u:hunter2@db/k?ssl-mode=require', /parameter \("ssl-mode"\)/],
  ['postgres://u:hunter2@db/k?sslmode=on', /sslmode \("on"\)/],
  ['postgres://u:hunter2@/k', /names no host/],
])('%s is refused, without its password', (location, message) => {
  expect(isUrl(location)).toBe(true);
  expect(() => parseUrl(location)).toThrow(message);
  expect(() => parseUrl(location)).not.toThrow(/hunter2/);
});

test.each([
  ['postgresql://u:p@ss@[::1]:6000/k', 'postgres://u:***@[::1]:6000/k'],
  ['postgres://db/k?user=u&password=hunter2&port=6000', 'postgres://db:6000/k'],
  ['postgres://u:hunter2@/k?host=/run/db', 'postgres:///run/db/k'],
])('%s is shown as %s', (location, name) => expect(parseUrl(location).name).toBe(name));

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
    expect((await store.poll(-1)).rings).toHaveLength(1);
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

  test('TLS is verified, and each fault in it is named', async () => {
    const { key, cert, certFile } = certificate('test', undefined, 'IP:127.0.0.1');
    postgres.writeFile('server.key', key);
    postgres.writeFile('server.crt', cert);
    const hba_file = postgres.writeFile('tls.conf', 'hostssl all all all scram-sha-256\n');
    await postgres.restart({ ssl: 'on', hba_file });

    const trusting = `${url}?sslmode=verify-full&sslrootcert=${certFile}`;
    for (const good of [trusting, `${url}?sslmode=no-verify`]) await open(good);
    expect(await refusal(url)).toMatch(/no encryption; check the user, sslmode/);
    expect(await refusal(`${url}?sslmode=require`)).toMatch(/self.signed certificate.*sslrootcert/);
    expect(await refusal(trusting.replace('127.0.0.1', 'localhost'))).toMatch(/does not match.*host name/);
    expect(await refusal(`${trusting}.missing`)).toMatch(/cannot read the file of sslrootcert.*\.missing/);
    expect(await refusal(`${trusting}&sslcert=${certFile}&sslkey=${certFile}`)).toMatch(
      /TLS set-up was refused.*sslkey/,
    );

    // The pool replaces a broken connection for whoever waits, outside any caller's reach.
    const pool = createPool(`${trusting}&application_name=steady&options=-c%20search_path=elsewhere`);
    const [broken, ...others] = await Promise.all(Array.from({ length: 6 }, () => pool.connect()));
    const waiting = pool.connect();
    rmSync(certFile);
    await expect(broken!.query('select pg_terminate_backend(pg_backend_pid())', [])).rejects.toThrow();
    broken!.release();
    const settings = `select current_setting('application_name') as name, current_setting('search_path') as path`;
    expect((await (await waiting).query(settings, [])).rows).toEqual([{ name: 'steady', path: 'elsewhere' }]);
    for (const connection of [await waiting, ...others]) connection.release();
    await pool.end();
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
    expect((await store.poll(-1)).rings).toHaveLength(1);
  });
});
