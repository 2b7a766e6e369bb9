import { beforeAll, describe, expect, test } from 'vitest';
import { Postgres } from '../support/postgres.js';
import { deploy, startServer, type TestServer } from '../support/server.js';
import { addHistory, raw } from './support.js';

const MIB = 2 ** 20;
const names = (count: number, length: number) =>
  Array.from({ length: count }, (_, index) => `${index}-`.padEnd(length, 'x'));

describe.each(['SQLite', 'PostgreSQL'])('on %s', (dialect) => {
  let server: TestServer;
  beforeAll(async () => {
    const given = dialect === 'SQLite' ? {} : { database: (await Postgres.create()).url() };
    server = await startServer({ deployment: await deploy(given) });
  });
  const get = (path: string) => server.rest('GET', `/api/v1/admin/${path}`);

  test('an edit of a large policy records what changed, and not the rest', async () => {
    const [audiences, fixed_claims] = [names(1000, 40), { note: 'n'.repeat(600), tier: 1 }];
    await server.admin('POST', 'clients', {
      name: 'wide',
      scopes: ['sign'],
      policy: { audiences, fixed_claims },
    });
    const edit = async (policy: object) => {
      await server.admin('PATCH', 'clients/wide', { policy });
      return (await get('audit-events?per_page=1')).body.data[0].details.policy;
    };
    const limited = await edit({ rate_limit: 5 });
    expect(limited).toMatchObject({ from: { rate_limit: null }, to: { rate_limit: 5, subjects: [] } });
    expect([limited.omitted, limited.added, limited.removed]).toEqual([
      ['audiences', 'fixed_claims'],
      {},
      {},
    ]);
    const changed = await edit({
      audiences: ['new', ...audiences.slice(1)],
      fixed_claims: { ...fixed_claims, tier: 2 },
    });
    expect(changed.added).toEqual({ audiences: ['new'], fixed_claims: { tier: 2 } });
    expect(changed.removed).toEqual({ audiences: [audiences[0]], fixed_claims: { tier: 1 } });
    expect(JSON.stringify(changed).length).toBeLessThan(1000);
    expect((await edit({ audiences: null })).to.audiences).toEqual([]);
  });

  test.each([
    ['long', 100, { audiences: names(100, 1000) }],
    ['intricate', 10, { fixed_claims: { a: Array(20_000).fill({}) } }],
  ])('a page of %s old events keeps every event, and each can be had whole', async (actor, count, policy) => {
    const details = { client: 'a "b"', policy: { from: policy, to: null } };
    await raw(
      server.deployment.database,
      `with recursive n (i) as (select 1 union all select i + 1 from n where i < ${count})
       insert into audit_events (seq, created_at, actor, action, target, details)
       select i + (select max(seq) from audit_events), i, '${actor}', 'client.updated', 't',
         case i when 5 then '{"client":"small"}' else '${JSON.stringify(details)}' end from n`,
    );
    const path = `audit-events?filter[actor]=${actor}&order[created_at]=ASC`;
    const { text, body } = await get(`${path}&per_page=1000`);
    expect(text.length).toBeLessThan(4 * MIB);
    expect(body.data).toHaveLength(count);
    expect(body.data[4].details).toEqual({ client: 'small' });
    const index = body.data.findIndex((event: any) => event.details.abridged);
    expect(body.data[index].details).toEqual({ client: 'a "b"', abridged: true });
    expect((await get(`${path}&per_page=1&page=${index + 1}`)).body.data).toEqual([
      { ...body.data[index], details },
    ]);
  });

  test('pages of keys with long chains get shorter', async () => {
    await addHistory(server.deployment.database, 100);
    const certificate = { members: { x5c: ['A'.repeat(40_000)], x5t: 'a', 'x5t#S256': 'b' }, notAfter: 1 };
    await raw(
      server.deployment.database,
      `update signing_keys set certificate = '${JSON.stringify(certificate)}'`,
    );
    const { text, body } = await get('signing-keys?per_page=1000&page=2');
    expect(text.length).toBeLessThan(4 * MIB);
    expect(body.meta).toEqual({ page: 2, per_page: 31, from: 32, to: 62, last_page: 4, total: 100 });
  });

  test('pages of large clients get shorter, and lose nothing', async () => {
    const policy = { audiences: names(1000, 1000) };
    for (const name of names(5, 4)) await server.admin('POST', 'clients', { name, scopes: ['sign'], policy });
    const { text, body, headers } = await get('clients?per_page=1000');
    expect(text.length).toBeLessThan(4 * MIB);
    expect(headers.get('keyturn-warning')).toContain('meta.last_page');
    expect(body.meta).toMatchObject({ per_page: body.data.length, from: 1, to: body.data.length });
    const seen = [];
    for (let page = 1; page <= body.meta.last_page; page++)
      seen.push(...(await get(`clients?per_page=1000&page=${page}`)).body.data);
    expect(new Set(seen.map(({ name }) => name)).size).toBe(body.meta.total);
    expect(seen.filter((client) => client.policy?.audiences.length === 1000)).toHaveLength(5);
  });
});
