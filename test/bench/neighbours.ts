import { readFileSync } from 'node:fs';
import { constants } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { create, toBinary } from '@bufbuild/protobuf';
import { SignBatchRequestSchema } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { newCredential } from '../api/clients.js';
import { SIGN, Wire, type WireName } from '../api/wire.js';
import { h2load, latencies } from './h2load.js';
import type { Settings } from './main.js';
import { figure, printTable, quantile } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

export const BESIDE_HEADINGS = ['Load', 'Its calls', "Another's p99, ms", 'Longest', 'Peak MB'];

/** Repeats `load` in so many loops while another client signs 100 times a second. Returns a row under the headings. */
export async function beside(
  subject: Subject,
  name: string,
  seconds: number,
  loops: number,
  load: () => Promise<unknown>,
) {
  const { server } = subject;
  // A service in use has compiled its way to a signature.
  await h2load(subject.target(GRPC_SIGN), 2);
  let [running, calls] = [true, 0];
  const loop = async () => {
    for (; running; calls++) await load();
  };
  const loads = Promise.all(Array.from({ length: loops }, loop));
  loads.catch(() => undefined);
  // At a fixed rate, so that a stall counts once for each call that meets it.
  const times = await latencies(subject.target(GRPC_SIGN), seconds, {
    connections: 1,
    streams: 512,
    rate: 100,
  });
  running = false;
  await loads;
  const log = readFileSync(server.options.logFile!, 'latin1');
  if (/"jwt.refused","client":"bench"(?!.*"canceled")|"hsm.recovering"/.test(log))
    throw new Error(`${name}: the other client suffered`);
  const peak =
    Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.process.pid}/status`, 'utf8'))![1]) / 976.5;
  return [name, ...[calls, quantile(times, 0.99), Math.max(...times), peak].map((value) => figure(value))];
}

interface Load {
  policy?: object;
  loops: number;
  wire?: WireName;
  single?: boolean;
  gzip?: boolean;
  body(): string | Uint8Array;
  /** What each answer must start with. */
  expected: RegExp;
}

const numbered = <T>(length: number, make: (n: number) => T) => Array.from({ length }, (_, n) => make(n));
const members = (length: number, prefix = '') =>
  Object.fromEntries(numbered(length, (n) => [prefix + n.toString(36), 0]));
const batchOf = (length: number, claims: object) =>
  JSON.stringify({ requests: Array(length).fill({ claims }) });
const SIGNED = /^ok .*eyJ/s;
const hollow = { a: Array(21_000).fill({}) };
const tiny = {
  single: true,
  loops: 2,
  body: () => JSON.stringify({ claims: members(370_000) }),
  expected: /^invalid_arg/,
};
const structs = {
  loops: 10,
  body: () =>
    toBinary(
      SignBatchRequestSchema,
      create(SignBatchRequestSchema, { requests: Array(4).fill({ claims: hollow }) }),
    ),
  expected: SIGNED,
};

const LOADS: Record<string, Load> = {
  '370,000 tiny claims': tiny,
  'The same, with 50 fixed claims': { ...tiny, policy: { fixed_claims: members(50, 'fixed') } },
  '60 entries of 64 KiB, under 1,000 audiences': {
    policy: { audiences: numbered(1000, (n) => `${n.toString(36)}${n < 999 ? '-*' : ''}`) },
    loops: 2,
    body: () => batchOf(60, { aud: Array(13_000).fill((999).toString(36)) }),
    expected: SIGNED,
  },
  '30 gzipped batches of 64 × 21,000 objects': {
    loops: 30,
    gzip: true,
    body: () => batchOf(64, hollow),
    expected: SIGNED,
  },
  '84,000 values in Structs, gRPC listener': { ...structs, wire: 'gRPC on --grpc-listen' },
  'The same on the main listener': { ...structs, wire: 'gRPC on --listen' },
  '1,000 entries with 60 KB of fixed claims': {
    policy: { fixed_claims: { pad: 'x'.repeat(60_000) } },
    loops: 10,
    body: () => batchOf(1000, {}),
    expected: SIGNED,
  },
  '750 log lines of 25 KB': {
    loops: 2,
    body: () => batchOf(750, { aud: Array(16).fill('\x7f'.repeat(256)) }),
    expected: SIGNED,
  },
  '100 ordinary batches of 1,000': {
    loops: 100,
    body: () => batchOf(1000, { sub: 'user-1' }),
    expected: SIGNED,
  },
};

/** What one client's heaviest legal requests cost another. */
export async function neighbours({ seconds, only }: Settings) {
  const rows = [BESIDE_HEADINGS];
  for (const [name, load] of Object.entries(LOADS).filter(([name]) => name.match(only))) {
    const subject = await Subject.start('ES256');
    const credential = await newCredential(subject.server, 'heavy', { policy: load.policy });
    const wire = new Wire(subject.server, load.wire ?? 'REST', { maxSessionMemory: 1000 });
    const plain = wire.frame(load.body());
    const body = load.gzip ? gzipSync(plain) : plain;
    const headers = {
      ':path': load.wire ? `${SIGN}Batch` : `/api/v1/sign${load.single ? '' : '-batch'}`,
      authorization: `Bearer ${credential}`,
      'content-encoding': load.gzip ? 'gzip' : undefined,
    };
    const call = async () => {
      const answer = await wire.send(body, headers);
      const summary = `${answer.code} ${answer.body.toString('latin1', 0, 200)}`;
      if (!load.expected.test(summary)) throw new Error(`${name}: ${answer.code} ${answer.message}`);
    };
    rows.push(await beside(subject, name, seconds, load.loops, call));
    console.error(`  ${rows.at(-1)!.join(', ')}`);
    await subject.server.stop();
  }
  if ('Cancelled calls'.match(only)) rows.push(await cancelled(seconds));
  printTable('Beside a heavy client', rows);
}

async function cancelled(seconds: number) {
  const subject = await Subject.start('ES256');
  const headers = { authorization: `Bearer ${await newCredential(subject.server, 'heavy')}` };
  return beside(subject, '1,000 cancelled calls a connection', seconds, 1, async () => {
    const wire = new Wire(subject.server, 'gRPC on --grpc-listen');
    const streams = numbered(1000, () => wire.open(headers).end(wire.frame()).resume());
    await sleep(20);
    for (const stream of streams) stream.close(constants.NGHTTP2_CANCEL);
    await sleep(100);
    wire.session.destroy();
  });
}
