import { randomUUID } from 'node:crypto';
import { Store } from '../../src/store/store.js';
import type { Settings } from './main.js';
import { figure, inTurns, median, printTable } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

const [KEYS, SETS, CLIENTS] = [10_000, 100, 1000];

/** Sets and clients come through the API. The old keys are rows alone, as they are once destroyed, all in one set. */
async function fill({ server }: Subject) {
  for (let index = 1; index < SETS; index++) {
    await server.admin('POST', 'key-sets', { name: `set-${index}` });
    await server.activeKey({ key_set: `set-${index}` });
  }
  for (let index = 2; index < CLIENTS; index++) {
    await server.admin('POST', 'clients', { name: `client-${index}`, scopes: ['sign'] });
  }
  const store = await Store.open(server.deployment.database);
  await store.write(async (transaction) => {
    const set = await transaction.keySet('default');
    const old = Array.from({ length: KEYS - SETS }, (_, index) => {
      const [id, at] = [randomUUID(), transaction.now - (KEYS - index) * 3_600_000];
      const times = { createdAt: at, updatedAt: at, retiredAt: at, publishedUntil: at, destroyedAt: at };
      return { ...set.keys[0], ...times, id, kid: id, thumbprint: id, state: 'expired' as const };
    });
    await transaction.saveSet(set, { ...set, keys: [...set.keys, ...old] });
  });
  await store.close();
}

export async function scale({ rounds, seconds }: Settings) {
  const subjects = [await Subject.start('ES256'), await Subject.start('ES256')];
  const [, full] = subjects;
  await fill(full);
  for (const subject of subjects) await subject.rate(GRPC_SIGN, 3);
  const [whenEmpty, whenFull] = subjects.map(
    (subject) => async () => (await subject.rate(GRPC_SIGN, seconds)).signed,
  );
  const signs = await inTurns(rounds, { whenEmpty, whenFull });

  const lists = ['', 'order[kid]=ASC', 'order[updated_at]=DESC', 'order[retired_at]=DESC', 'page=900'];
  const rows = [
    ['Sign, ES256, against an empty database', `${figure(signs.whenFull / signs.whenEmpty, 2)} ×`],
  ];
  for (const query of lists) {
    const times = [];
    for (let count = 0; count < 50; count++) {
      const started = performance.now();
      const { data } = await full.server.admin('GET', `signing-keys?${query}`);
      if (data.length !== 10) throw new Error(`the list with ${query} is short`);
      times.push(performance.now() - started);
    }
    rows.push([`List ${query}`, `${figure(median(times), 1)} ms`]);
  }
  printTable(`${figure(KEYS)} key rows, ${SETS} sets, ${figure(CLIENTS)} clients`, [
    ['Work', 'Median'],
    ...rows,
  ]);
}
