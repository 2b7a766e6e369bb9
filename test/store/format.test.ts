import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { TestServer } from '../support/server.js';
import { newFile, open, raw } from './support.js';

// format-1/ holds a database and what the API said of it. If a test here fails, add a migration: never edit those.

const fixture = (name: string) => readFileSync(new URL(`format-1/${name}`, import.meta.url), 'utf8');

async function firstFormat() {
  const database = newFile();
  await raw(database, fixture('database.sql'));
  return database;
}

test('a database of format 1 opens whole', async () => {
  const { time, credential, answers } = JSON.parse(fixture('answers.json'));
  const [directory, database] = [tempDir(), await firstFormat()];
  const token = await openSoftHsmToken(directory, 'test');
  // At the time of the recording, no key is due to expire or rotate.
  const server = await new TestServer(
    { directory, database, token, credential },
    {
      nodeArgs: ['--import', fileURLToPath(new URL('../support/skew-clock.mjs', import.meta.url))],
      env: { CLOCK_SKEW_MS: String(Date.parse(time) - Date.now()) },
    },
  ).listening;
  for (const [path, data] of Object.entries<object>(answers)) {
    expect((await server.admin('GET', path)).data, path).toMatchObject(data);
  }
});

test('and then has the schema of a new one', async () => {
  const [old, fresh] = [await firstFormat(), newFile()];
  for (const database of [old, fresh]) await open(database);
  const schema = 'select name, sql from sqlite_schema order by name';
  expect(await raw(old, schema)).toEqual(await raw(fresh, schema));
});
