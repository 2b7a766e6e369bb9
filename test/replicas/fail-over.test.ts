import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Store } from '../../src/store/store.js';
import { run } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { Postgres, postgresProgram, query } from '../support/postgres.js';
import { deploy, startServer } from '../support/server.js';
import { halvesOf, objectsIn } from '../support/token-tools.js';

/** A replica in the middle of a Create: the token has the key, and the database only its intent. */
async function halfWay() {
  const postgres = await Postgres.create();
  const deployment = await deploy({ database: postgres.url() });
  const hsm = new FaultModule(deployment.token);
  const server = await startServer({
    deployment: { ...deployment, token: hsm },
    args: ['--hsm-timeout', '1m'],
  });
  hsm.pause('C_GenerateKeyPair', 'after');
  const answer = server.rest('POST', '/api/v1/admin/signing-keys', { algorithm: 'ES256' });
  await expect.poll(() => hsm.stopped('C_GenerateKeyPair')).toBe(1);
  /** Starts a replica that has never seen the key, once the intent has expired. */
  const startLater = async (database: string) => {
    await query(database, 'update key_intents set expires_at = 0');
    return startServer({ deployment: { ...deployment, database } });
  };
  return { postgres, token: deployment.token, hsm, server, answer, startLater };
}

/** Each copies the database now, and returns how to get the copy's URL later. */
const LOSSES = {
  async 'a fail-over'(primary: Postgres) {
    const standby = await primary.laggingStandby();
    return async () => {
      await primary.stop();
      await query(standby.url(), 'select pg_promote()');
      return standby.url();
    };
  },
  async 'a restore on the same server'(postgres: Postgres) {
    const dump = await run(postgresProgram('pg_dump'), [postgres.url()]);
    return async () => {
      const url = await postgres.newDatabase();
      await run(postgresProgram('psql'), ['--single-transaction', url], { input: dump.stdout });
      return url;
    };
  },
};

test.each(Object.entries(LOSSES))(
  'a key that %s loses stays in the token, and is adopted',
  async (_, copy) => {
    const { postgres, hsm, server, answer, startLater } = await halfWay();
    const loseCommits = await copy(postgres);
    hsm.resume('C_GenerateKeyPair');
    const { id, object_id } = (await answer).body;
    await server.admin('POST', `signing-keys/${id}/activate`);
    const { token: jwt } = await server.sign();
    await server.stop();

    const later = await startLater(await loseCommits());
    const verdicts = () => later.logs.filter(({ event }) => /^key\.(orphaned|abandoned)$/.test(event));
    await expect.poll(verdicts).toMatchObject([{ event: 'key.orphaned', object_id }]);
    await later.admin('POST', 'signing-keys/adopt', { object_id, algorithm: 'ES256' });
    await later.verify(jwt);
  },
);

test('such a key can be adopted at once, and is then never swept', async () => {
  const { postgres, hsm, server, answer } = await halfWay();
  const failOver = await LOSSES['a fail-over'](postgres);
  hsm.resume('C_GenerateKeyPair');
  const { kid, object_id } = (await answer).body;
  await server.stop();

  const database = await failOver();
  const later = await startServer({ deployment: { ...server.deployment, database } });
  expect(await later.admin('POST', 'signing-keys/adopt', { object_id, algorithm: 'ES256' })).toMatchObject({
    kid,
  });
  expect(await query(database, 'select from key_intents')).toEqual([]);
});

test('the half-made key of a replica that was killed is removed', async () => {
  const { postgres, token, server, answer, startLater } = await halfWay();
  await Promise.all([expect(answer).rejects.toThrow(), server.stop('SIGKILL')]);
  const later = await startLater(postgres.url());
  await expect.poll(() => later.events('key.abandoned')).toHaveLength(1);
  await later.stop();
  expect(await objectsIn(token)).toEqual([]);
});

test('and so is one that fails because PostgreSQL is restarted, while an older key stays', async () => {
  const { postgres, token, hsm, server, answer } = await halfWay();
  hsm.resume('C_GenerateKeyPair');
  const older = (await answer).body;
  hsm.pause('C_GenerateKeyPair', 'after');
  const failing = server.rest('POST', '/api/v1/admin/signing-keys', { algorithm: 'ES256' });
  await expect.poll(() => hsm.stopped('C_GenerateKeyPair')).toBe(1);
  await postgres.stop();
  hsm.resume('C_GenerateKeyPair');
  expect((await failing).status).toBe(503);
  await postgres.start();
  await expect.poll(() => server.events('key.abandoned')).toHaveLength(1);
  await server.stop();
  expect(await objectsIn(token)).toEqual(halvesOf([older.object_id]));
});

test('changes that queue for a connection do not move to a former primary that takes writes', async () => {
  const [primary, former] = await Promise.all([Postgres.create(), Postgres.create()]);
  await (await Store.open(former.url())).close();
  const hosts = `${primary.port},127.0.0.1:${former.port}`;
  const store = await Store.open(primary.url().replace(`${primary.port}`, hosts));
  onTestFinished(() => store.close());
  const keepBusy = async (transaction) => {
    for (let second = 0; second < 8; second++) await Promise.all([transaction.clients(), sleep(1000)]);
  };
  const [holding, queued] = [store.write(keepBusy), store.write(async () => undefined)];
  await expect(queued).rejects.toMatchObject({ code: 'unavailable' });
  await holding;
});
