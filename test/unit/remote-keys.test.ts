import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { gzipSync } from 'node:zlib';
import { exportJWK, generateKeyPair } from 'jose';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { RemoteKeys } from '../../src/callers/jwts/remote-keys.js';
import { NO_LOG } from '../../src/core/log.js';
import { onCleanup } from '../support/cleanup.js';

const MINUTE = 60_000;
const jwk = await exportJWK((await generateKeyPair('ES256')).publicKey);
const jwksOf = (...kids: string[]) => JSON.stringify({ keys: kids.map((kid) => ({ ...jwk, kid })) });
const serving =
  (body: string | Buffer): RequestListener =>
  (_request, response) =>
    response.end(body);
const gzipped =
  (body: string): RequestListener =>
  (_request, response) =>
    response.setHeader('content-encoding', 'gzip').end(gzipSync(body));
const failing: RequestListener = (_request, response) => response.writeHead(500).end();

let url: URL;
let answer: RequestListener;
let [fetches, time] = [0, 0];
let keys: RemoteKeys;

const find = (kid = 'a') =>
  keys.find({ alg: 'ES256', kid }).then(
    () => 'found',
    (error) => `${error.code}: ${error.message}`,
  );

beforeAll(async () => {
  const site = createServer((request, response) => (fetches++, answer(request, response)));
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => site.close().closeAllConnections());
  url = new URL(`http://127.0.0.1:${(site.address() as AddressInfo).port}/jwks`);
});

beforeEach(() => {
  [fetches, time, answer] = [0, 0, serving(jwksOf('a'))];
  const options = { url, owner: 'issuer', flag: '--url', keptInOutage: 60 * MINUTE };
  keys = new RemoteKeys(options, { now: () => 0, monotonic: () => time }, NO_LOG);
});

test.each<[string, RequestListener, string]>([
  ['an error', failing, 'it answered 500'],
  ['a cut connection', (request) => request.socket.destroy(), 'ECONNRESET'],
  [
    'a redirect',
    (_request, response) => response.writeHead(302, { location: '/other' }).end(),
    'answered 302',
  ],
  ['a page', serving('<html>'), 'not a JWKS'],
  ['other JSON', serving('{"keys":1}'), 'not a JWKS'],
  ['a huge JWKS', serving(jwksOf('a') + ' '.repeat(1024 * 1024)), 'larger than 1 MiB'],
  ['a huge one, gzipped', gzipped(jwksOf('a') + ' '.repeat(1024 * 1024)), 'larger than 1 MiB'],
  [
    'half of a body, then silence',
    (_request, response) => response.write('{"keys":'),
    'no whole answer in 5s',
  ],
])('an issuer that answers with %s is asked once for 200 calls', async (_name, outage, cause) => {
  answer = outage;
  const outcomes = await Promise.all(Array.from({ length: 100 }, () => find()));
  for (let call = 0; call < 100; call++) outcomes.push(await find());
  expect([...new Set(outcomes)]).toEqual([expect.stringMatching(`^unavailable: .*${cause}`)]);
  expect(fetches).toBe(1);
});

test('a JWKS may come gzipped unasked', async () => {
  answer = gzipped(jwksOf('a'));
  expect(await find()).toBe('found');
});

test('the pauses between failures double up to 30 seconds, and end with the outage', async () => {
  answer = failing;
  const seconds = [];
  for (; time < 100_000; time += 250) {
    await find();
    if (fetches > seconds.length) seconds.push(time / 1000);
  }
  expect(seconds).toEqual([0, 1, 3, 7, 15, 31, 61, 91]);
  [answer, time] = [serving(`\ufeff${jwksOf('a')}\r\n`), 121_000];
  expect(await find()).toBe('found');
});

test('unknown kids cause one fetch in 30 seconds, which finds a new key', async () => {
  for (; time < 30_000; time += 300) expect(await find(`kid-${time}`)).toContain('NO_MATCHING_KEY');
  answer = serving(jwksOf('a', 'b'));
  expect([await find('b'), fetches]).toEqual(['found', 2]);
});

test('in an outage an unknown kid is unavailable, and known ones go on until the keys are too old', async () => {
  await find();
  [answer, time] = [failing, MINUTE];
  for (let call = 0; call < 100; call++) expect(await find(`kid-${call}`)).toContain('unavailable');
  expect([await find(), fetches]).toEqual(['found', 2]);
  time = 59 * MINUTE;
  expect(await find()).toBe('found');
  time = 60 * MINUTE;
  expect(await find()).toContain('unavailable');
});

test('keys are renewed behind the calls after 5 minutes, and before them after 10', async () => {
  await find();
  [answer, time] = [serving(jwksOf('b')), 5 * MINUTE];
  expect(await find()).toBe('found');
  await expect.poll(find).toContain('NO_MATCHING_KEY');
  [answer, time] = [serving(jwksOf('c')), 15 * MINUTE];
  expect([await find('b'), fetches]).toEqual([expect.stringContaining('NO_MATCHING_KEY'), 3]);
});

test('one failure long ago does not keep a withdrawn key', async () => {
  await find();
  [answer, time] = [failing, MINUTE];
  await find('b');
  [answer, time] = [serving(jwksOf('b')), 55 * MINUTE];
  expect(await find()).toContain('NO_MATCHING_KEY');
});
