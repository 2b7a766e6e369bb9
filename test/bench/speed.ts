import { availableParallelism } from 'node:os';
import { httpRate, latencies } from './h2load.js';
import type { Settings } from './main.js';
import { bareServer, emptyGrpc, oidcProvider, otherSigner, tokenAlone } from './peers.js';
import { figure, inTurns, median, printTable, quantile } from './report.js';
import { GRPC_SIGN, Subject, type Way } from './subject.js';
import { startVault } from './vault.js';

const ALGORITHMS = ['RS256', 'ES256'];
const WAYS: Way[] = ['gRPC listener', 'gRPC on the main listener', 'REST'];
const CEILING = 'The token alone';
const VAULT = 'Vault transit';

export async function rates({ rounds, seconds, compare, only }: Settings) {
  for (const algorithm of ALGORITHMS) {
    const subject = await Subject.start(algorithm);
    const measurements: Record<string, () => Promise<number>> = {};
    measurements[CEILING] = async () => (await tokenAlone(subject, availableParallelism(), seconds)).rate;
    if (compare) measurements['The other signer'] = () => otherSigner(compare, algorithm, seconds);
    for (const batch of [0, 50]) {
      for (const way of WAYS) {
        const name = `${batch ? `SignBatch of ${batch}` : 'Sign'}, ${way}`;
        // Eight batches at a time keep the token busy, and fit the queue.
        const shape = batch
          ? { connections: way === 'REST' ? 8 : 4, streams: way === 'REST' ? 1 : 2 }
          : undefined;
        if (!`${name}, ${algorithm}`.match(only)) continue;
        // Long enough for V8 to have compiled the path.
        await subject.rate({ way, batch }, way === WAYS[0] ? 6 : 3, { shape });
        measurements[name] = async () => (await subject.rate({ way, batch }, seconds, { shape })).signed;
      }
    }
    if (algorithm === 'ES256' && 'oidc-provider'.match(only)) {
      const peer = await oidcProvider();
      await httpRate(peer, 2);
      measurements['oidc-provider, with a software key'] = () => httpRate(peer, seconds);
    }
    if (`${VAULT}, ${algorithm}`.match(only)) {
      const [jwt] = await subject.call(GRPC_SIGN);
      const vault = await startVault(algorithm, jwt.slice(0, jwt.lastIndexOf('.')));
      await vault.rate(1);
      measurements[VAULT] = () => vault.rate(seconds);
      measurements['The same, with a file audit device'] = () => vault.auditedRate(seconds);
    }
    const results = await inTurns(rounds, measurements);
    const bases = [CEILING, 'The other signer', VAULT].filter((name) => name in results);
    printTable(`JWTs a second, ${algorithm}`, [
      ['Work', 'Rate', ...bases.map((base) => `× ${base.toLowerCase()}`)],
      ...Object.entries(results).map(([name, rate]) => [
        name,
        figure(rate),
        ...bases.map((base) => figure(rate / results[base], 2)),
      ]),
    ]);
    await subject.server.stop();
  }
}

/** What the gRPC listener could be built on. */
export async function listeners({ rounds, seconds }: Settings) {
  const [plain, library] = [await emptyGrpc('http2'), await emptyGrpc('grpc-js')];
  const rates = await inTurns(rounds, {
    'node:http2': () => httpRate(plain, seconds),
    'grpc-js': () => httpRate(library, seconds),
  });
  printTable('An empty unary handler, calls a second', [
    Object.keys(rates),
    Object.values(rates).map((rate) => figure(rate)),
  ]);
}

export async function jwks({ rounds, seconds }: Settings) {
  const { server } = await Subject.start('RS256');
  await server.activeKey({ algorithm: 'RS256' });
  await server.admin('POST', 'signing-keys');
  const path = '/.well-known/jwks.json';
  const bare = await bareServer((await server.rest('GET', path)).text);
  const { ours, theirs } = await inTurns(rounds, {
    ours: () => httpRate({ url: server.url + path, http1: true }, seconds),
    theirs: () => httpRate(bare, seconds),
  });
  printTable('JWKS of three RSA keys, fetches a second', [
    ['Keyturn', 'Bare node:http, same body', 'Ratio'],
    [figure(ours), figure(theirs), figure(ours / theirs, 2)],
  ]);
}

export async function latency({ rounds, seconds }: Settings) {
  const rows = [['Algorithm', 'Token alone', 'Median', 'Added', '99th percentile']];
  for (const algorithm of ALGORITHMS) {
    const subject = await Subject.start(algorithm);
    await subject.rate(GRPC_SIGN, 3);
    const tails: number[] = [];
    const { alone, through } = await inTurns(rounds, {
      alone: async () => (await tokenAlone(subject, 1, seconds)).median,
      async through() {
        const before = await subject.counters();
        const times = await latencies(subject.target(GRPC_SIGN), seconds, { connections: 1, streams: 1 });
        if ((await subject.counters()).signed - before.signed < times.length)
          throw new Error('some calls failed');
        tails.push(quantile(times, 0.99));
        return median(times);
      },
    });
    rows.push([
      algorithm,
      ...[alone, through, through - alone, median(tails)].map((time) => figure(time, 2)),
    ]);
  }
  printTable('One Sign at a time on the gRPC listener, milliseconds', rows);
}
