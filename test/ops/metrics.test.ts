import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { startWithFaults } from '../api/slow-server.js';
import { run } from '../support/cli.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';
import { scrape } from './scrape.js';

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));
const ALERTS = pathOf('../../deploy/alerts.yml');
const ALERT_TESTS = pathOf('alerts.test.yml');

let server: TestServer;
let faults: FaultModule;
const metrics = () => scrape(server);

beforeAll(async () => {
  ({ server, faults } = await startWithFaults(['--hsm-timeout', '1m']));
});

test('counters start at 0, so that a rate sees their first step', async () => {
  const first = await metrics();
  expect(first).toMatchObject({
    'signatures_total{key_set="default"}': 0,
    'sign_errors_total{code="unavailable"}': 0,
    'call_errors_total{code="internal"}': 0,
    hsm_restarts_total: 0,
    log_dropped_lines_total: 0,
    'published_keys{key_set="default"}': 0,
  });
  expect(Object.keys(first)).not.toContain('active_key_age_seconds{key_set="default"}');
  expect(Object.keys(first)).not.toContain('tls_expiry_timestamp_seconds');
});

test('signatures, refusals and latency are counted once each', async () => {
  const began = Date.now();
  await server.activeKey();
  faults.delay('C_Sign', 30);
  await server.sign();
  faults.heal();
  await server.ok('POST', '/api/v1/sign-batch', { requests: [{ claims: {} }, { claims: {} }, {}] });
  await server.rest('POST', '/api/v1/sign', { claims: {}, key_set: 'made-up' });
  await server.rest('POST', '/api/v1/sign', { claims: {} }, { credential: null });
  await server.rest('GET', '/api/v1/whoami', undefined, { credential: null });
  const now = await metrics();
  expect(now).toMatchObject({
    'signatures_total{key_set="default"}': 3,
    'sign_errors_total{code="invalid_argument"}': 1,
    'sign_errors_total{code="not_found"}': 1,
    'sign_errors_total{code="unauthenticated"}': 1,
    'call_errors_total{code="invalid_argument"}': 0,
    'call_errors_total{code="unauthenticated"}': 2,
    sign_duration_seconds_count: 2,
    'sign_duration_seconds_bucket{le="0.025"}': 0,
    'published_keys{key_set="default"}': 1,
    'jwks_bytes{key_set="default"}': JSON.stringify(await server.jwks()).length,
    'hsm_state{state="ready"}': 1,
    ready: 1,
  });
  expect(now.hsm_sessions).toBeGreaterThan(0);
  expect(Object.keys(now).join()).not.toContain('made-up');
  const age = now['active_key_age_seconds{key_set="default"}'];
  expect(age).toBeGreaterThanOrEqual(0.03);
  expect(age).toBeLessThanOrEqual((Date.now() - began) / 1000);
});

test('the queue fills while the token is busy, and empties', async () => {
  faults.pause('C_Sign');
  const signed = Promise.all(Array.from({ length: 60 }, () => server.sign()));
  await expect.poll(async () => (await metrics()).queue_depth).toBeGreaterThan(0);
  faults.resume('C_Sign');
  await signed;
  expect((await metrics()).queue_depth).toBe(0);
});

test('a crash of the host process counts as a restart', async () => {
  faults.crash('C_Sign');
  await server.rest('POST', '/api/v1/sign', { claims: {} });
  await expect.poll(metrics).toMatchObject({ hsm_restarts_total: 1, ready: 1 });
});

test('while the token is away Keyturn is alive but unready, and a rotation falls overdue', async () => {
  const overdue = async () => (await metrics())['rotation_overdue_seconds{key_set="default"}'];
  const statusOf = async (path: string) => (await fetch(server.url + path)).status;
  expect(await overdue()).toBe(0);
  faults.remove();
  await expect.poll(metrics).toMatchObject({ ready: 0, 'hsm_state{state="ready"}': 0, hsm_sessions: 0 });
  expect([await statusOf('/healthz'), await statusOf('/readyz')]).toEqual([200, 503]);
  const fast = { algorithm: 'ES256', jwks_max_age: 1, publish_delay: 1, rotation_period: 2 };
  await server.admin('PATCH', 'key-sets/default', fast);
  await expect.poll(overdue).toBeGreaterThan(0);
  await server.rest('POST', '/api/v1/sign', { claims: {} });
  expect((await metrics())['sign_errors_total{code="unavailable"}']).toBeGreaterThan(0);

  await server.admin('PATCH', 'key-sets/default', { rotation_period: null });
  faults.restore();
  await expect.poll(metrics).toMatchObject({ ready: 1, 'hsm_state{state="ready"}': 1 });
  expect([await overdue(), await statusOf('/readyz')]).toEqual([0, 200]);
});

test("a deleted set's series go", async () => {
  await server.admin('POST', 'key-sets', { name: 'passing' });
  expect(Object.keys(await metrics()).join()).toContain('passing');
  await server.admin('DELETE', 'key-sets/passing');
  expect(Object.keys(await metrics()).join()).not.toContain('passing');
});

describe('Prometheus', () => {
  const rules = readFileSync(ALERTS, 'utf8');
  const manual = readFileSync(pathOf('../../docs/monitoring.md'), 'utf8');
  const found = (text: string, pattern: RegExp) => new Set(text.match(pattern));

  test('finds no fault in the metrics or the rules, and each alert fires when it should', async () => {
    const { text: input } = await server.rest('GET', '/metrics');
    const results = await Promise.all([
      run('promtool', ['check', 'metrics'], { input }),
      run('promtool', ['check', 'rules', '--lint-fatal', ALERTS]),
      run('promtool', ['test', 'rules', ALERT_TESTS]),
    ]);
    for (const { code, stdout, stderr } of results) expect(code, stdout + stderr).toBe(0);
    const alerts = found(rules, /(?<=alert: )\w+/g);
    expect(found(readFileSync(ALERT_TESTS, 'utf8'), /(?<=labels: 'ALERTS\{alertname=")\w+/g)).toEqual(alerts);
    expect(found(manual, /(?<=`)Keyturn[A-Z]\w+/g)).toEqual(alerts);
  });

  test('is served every series that the rules name, and the manual lists every metric', async () => {
    const { text } = await server.rest('GET', '/metrics');
    const served = [...found(text, /(?<=^|^# TYPE )keyturn_\w+/gm)];
    expect(served).toEqual(expect.arrayContaining([...found(rules, /keyturn_\w+/g)]));
    for (const [, name, label, values] of rules.matchAll(/(keyturn_\w+)\{(\w+)=~?"([^"]+)"/g))
      for (const value of values!.split('|')) expect(text).toContain(`${name}{${label}="${value}"}`);
    expect(found(manual, /(?<=^\| `)keyturn_\w+/gm)).toEqual(found(text, /(?<=^# TYPE )\w+/gm));
  });
});
