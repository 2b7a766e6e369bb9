import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { certificate } from '../support/certificates.js';
import { tempDir } from '../support/cleanup.js';
import { TestServer, deploy } from '../support/server.js';

const ca = certificate('ca');
const pair = (name: string) => certificate(name, ca, 'IP:127.0.0.1');
const secret = tempDir();
const [certFile, keyFile] = [join(secret, 'tls.crt'), join(secret, 'tls.key')];

/** As the kubelet does: the files are links through `..data`, which one rename points at a new directory. */
function mount({ cert, key }: { cert: string; key: string }) {
  const version = mkdtempSync(join(secret, '..version'));
  writeFileSync(join(version, 'tls.crt'), cert);
  writeFileSync(join(version, 'tls.key'), key);
  symlinkSync(version, join(secret, '..data_tmp'));
  renameSync(join(secret, '..data_tmp'), join(secret, '..data'));
}

mount(pair('first'));
symlinkSync('..data/tls.crt', certFile);
symlinkSync('..data/tls.key', keyFile);
const args = ['--tls-cert', certFile, '--tls-key', keyFile, '--probe-listen', '127.0.0.1:0'];
const server = await new TestServer(await deploy(), { args }).listening;

const shown = () =>
  Promise.all(
    [server.addresses.http, server.addresses.grpc].map(async (address) => {
      const port = Number(address.split(':')[1]);
      const socket = connect({ host: '127.0.0.1', port, ca: ca.cert, ALPNProtocols: ['h2'] });
      await once(socket, 'secureConnect');
      const { CN } = socket.getPeerCertificate().subject;
      socket.destroy();
      return CN;
    }),
  );
const lastFailure = () => server.events('tls.reload_failed').at(-1)?.message;

test('the swap of a mounted secret is followed', async () => {
  expect(await shown()).toEqual(['first', 'first']);
  mount(pair('second'));
  await expect.poll(shown).toEqual(['second', 'second']);
  await expect.poll(() => server.events('tls.reloaded')).toHaveLength(1);
});

test('a pair that is half written keeps the old one, until it is whole', async () => {
  const next = pair('third');
  const steps: [() => void, string][] = [
    [() => writeFileSync(certFile, next.cert.slice(0, 200)), 'cut short'],
    [() => writeFileSync(certFile, next.cert), 'is not the key'],
    [() => rmSync(keyFile), 'cannot be read'],
  ];
  for (const [step, cause] of steps) {
    step();
    await expect.poll(lastFailure).toContain(cause);
    expect(await shown()).toEqual(['second', 'second']);
  }
  writeFileSync(keyFile, next.key);
  await expect.poll(shown).toEqual(['third', 'third']);
  await expect.poll(() => server.events('tls.reload_failed')).toHaveLength(steps.length);

  const metrics = await (await fetch(`http://${server.addresses.probe}/metrics`)).text();
  const { validFrom, validTo } = new X509Certificate(next.cert);
  expect(metrics).toContain(`keyturn_tls_start_timestamp_seconds ${Date.parse(validFrom) / 1000}\n`);
  expect(metrics).toContain(`keyturn_tls_expiry_timestamp_seconds ${Date.parse(validTo) / 1000}\n`);
});
