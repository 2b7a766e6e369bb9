import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { FLOODS, sendFlood, type Flood } from '../api/floods.js';
import { certificate } from '../support/certificates.js';
import { deploy, startServer, TestServer } from '../support/server.js';
import type { Settings } from './main.js';
import { figure, printTable } from './report.js';

/** Asks again and again until `done`. Without an agent, each request has a new connection. */
async function keepAsking(url: string, options: https.RequestOptions, done: () => boolean, body?: string) {
  const result = { calls: 0, failed: 0, slowest: 0 };
  while (!done()) {
    const started = performance.now();
    const status = await new Promise((resolve) =>
      (options.ca ? https : http)
        .request(url, options, (answer) => answer.resume().on('close', () => resolve(answer.statusCode)))
        .on('error', resolve)
        .end(body),
    );
    result.calls++;
    if (status !== 200) result.failed++;
    result.slowest = Math.max(result.slowest, performance.now() - started);
    await sleep(20);
  }
  return result;
}

async function measure(server: TestServer, flood: Flood, seconds: number, ca?: string) {
  let over = false;
  const agent = new (ca ? https : http).Agent({ keepAlive: true });
  const client = { ca, agent, method: 'POST', headers: { authorization: `Bearer ${server.credential}` } };
  const jwksUrl = `${ca ? 'https' : 'http'}://${server.addresses.public}/.well-known/jwks.json`;
  const honest = Promise.all([
    keepAsking(`${server.url}/api/v1/sign`, client, () => over, '{"claims":{}}'),
    keepAsking(jwksUrl, { ca, agent: false }, () => over),
  ]);
  await sleep(500);
  for (const until = Date.now() + 2000 * seconds; Date.now() < until;) {
    const end = await sendFlood(server.addresses[flood.listener], flood, ca);
    await sleep(500 * seconds);
    end();
  }
  over = true;
  const results = await honest;
  const peak = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.process.pid}/status`, 'utf8'))![1]);
  return [
    figure((peak * 1024) / 1e6),
    ...results.flatMap(({ calls, failed, slowest }) => [`${failed} of ${calls}`, figure(slowest)]),
  ];
}

export async function strangers({ seconds, only }: Settings) {
  const deployment = await deploy();
  const first = await startServer({ deployment });
  await first.activeKey();
  await first.stop();
  const { certFile, keyFile } = certificate('keyturn', undefined, 'IP:127.0.0.1');
  const rows = [['Flood', 'Peak MB', 'Signs failed', 'Slowest, ms', 'JWKS fetches failed', 'Slowest, ms']];
  for (const tls of [[], ['--tls-cert', certFile, '--tls-key', keyFile]]) {
    for (const [title, flood] of Object.entries(FLOODS)) {
      const name = tls.length > 0 ? `${title}, TLS` : title;
      if (!name.match(only)) continue;
      const options = {
        args: ['--public-listen', '127.0.0.1:0', ...tls],
        logFile: join(deployment.directory, 'log'),
      };
      const server = await new TestServer(deployment, options).listening;
      await sleep(1000);
      rows.push([name, ...(await measure(server, flood, seconds, tls[1] && readFileSync(certFile, 'utf8')))]);
      console.error(`  ${rows.at(-1)!.join(' | ')}`);
      await server.stop();
    }
  }
  printTable('Under floods from callers without a credential', rows);
}
