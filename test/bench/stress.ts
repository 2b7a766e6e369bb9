import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import { HSM_DEFAULTS } from '../../src/hsm/options.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy } from '../support/server.js';
import { h2load } from './h2load.js';
import type { Settings } from './main.js';
import { figure, inTurns, median, printTable } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

async function onFaultModule(args: string[] = []) {
  const deployment = await deploy();
  const token = new FaultModule(deployment.token);
  return { token, subject: await Subject.start('ES256', { ...deployment, token }, args) };
}

/** The resident megabytes of the serving process and its host process. */
export function megabytes({ server }: Subject) {
  const { pid } = server.process;
  const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ');
  const resident = (id: unknown) =>
    Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${id}/status`, 'utf8'))![1]);
  return [pid, ...children].reduce((sum: number, id) => sum + (resident(id) * 1024) / 1e6, 0);
}

export async function slowToken({ rounds, seconds }: Settings) {
  const [sessions, delay] = [32, 20];
  const { token, subject } = await onFaultModule(['--hsm-sessions', String(sessions)]);
  token.delay('C_Sign', delay);
  const shape = { connections: 4, streams: 32 };
  const { rate } = await inTurns(rounds, {
    rate: async () => (await subject.rate(GRPC_SIGN, seconds, { shape })).signed,
  });
  const allowed = (sessions * 1000) / delay;
  printTable(`A token that takes ${delay} ms a signature, ${sessions} sessions`, [
    ['JWTs a second', 'It allows', 'Ratio', 'Resident MB'],
    [figure(rate), figure(allowed), figure(rate / allowed, 2), figure(megabytes(subject))],
  ]);
}

async function overloaded(subject: Subject, { rounds, seconds }: Settings) {
  let offered = 2 * (await subject.rate(GRPC_SIGN, 6)).signed;
  const [refusals, refused, sizes]: number[][] = [[], [], []];
  const probe = async () => {
    const started = performance.now();
    try {
      for (const jwt of await subject.call(GRPC_SIGN)) await subject.server.verify(jwt);
    } catch (error: any) {
      if (error.code !== status.RESOURCE_EXHAUSTED) throw error;
      refusals.push(performance.now() - started);
    }
  };
  const during = async () => {
    await Promise.all(Array.from({ length: 20 }, (_, index) => sleep(20 * index).then(probe)));
    sizes.push(megabytes(subject));
  };
  const { peak, signed } = await inTurns(rounds, {
    async peak() {
      const rate = (await subject.rate(GRPC_SIGN, seconds)).signed;
      offered = 2 * rate;
      return rate;
    },
    async signed() {
      const shape = { connections: 8, streams: 1024, rate: offered };
      // Until the excess has filled the queue.
      const settle = Math.ceil(HSM_DEFAULTS.maxQueue / (offered / 2)) + 2;
      const result = await subject.rate(GRPC_SIGN, seconds, { shape, settle, during });
      refused.push(result.refused);
      return result.signed;
    },
  });
  await subject.server.stop();
  const medians = [refused, refusals, sizes].map((all) => figure(median(all)));
  return [figure(peak), figure(signed), figure(signed / peak, 2), ...medians];
}

export async function overload(settings: Settings) {
  const onSoftHsm = await overloaded(await Subject.start('RS256'), settings);
  // Like a device, this one leaves the cores to Keyturn.
  const { token, subject } = await onFaultModule(['--hsm-sessions', '9']);
  token.delay('C_Sign', 20);
  printTable('At twice the load that it can sign, a second', [
    ['Token', 'Peak', 'Signed', 'Ratio', 'Refused', 'Median ms to a refusal', 'Resident MB'],
    ['SoftHSM, RS256', ...onSoftHsm],
    ['20 ms a signature, 9 sessions', ...(await overloaded(subject, settings))],
  ]);
}

export async function crash({ rounds }: Settings) {
  const { token, subject } = await onFaultModule();
  const { gap } = await inTurns(rounds, {
    async gap() {
      const load = h2load(subject.target(GRPC_SIGN), 6);
      await sleep(2000);
      const restarts = async () => (await subject.server.admin('GET', 'status')).hsm.restarts;
      const before = await restarts();
      token.crash('C_Sign');
      let [last, longest, jwts] = [performance.now(), 0, [] as string[]];
      for (const end = last + 3000; last < end; last = performance.now()) {
        do jwts = await subject.call(GRPC_SIGN).catch(() => sleep(5, []));
        while (jwts.length === 0);
        longest = Math.max(longest, performance.now() - last);
      }
      await Promise.all([load, subject.server.verify(jwts[0])]);
      if ((await restarts()) === before) throw new Error('the host process did not crash');
      return longest;
    },
  });
  printTable('A segfault in the module, under load', [['Longest wait for a JWT, ms'], [figure(gap)]]);
}

export async function memory() {
  const subject = await Subject.start('ES256');
  const rows = [['Signatures', 'Resident MB', 'Highest since the row before']];
  rows.push(['0, just started', figure(megabytes(subject)), '']);
  // V8 gives back what the start took once the process is idle.
  await sleep(60_000);
  rows.push(['0, after a minute', figure(megabytes(subject)), '']);
  const works = [GRPC_SIGN, { ...GRPC_SIGN, batch: 50 }];
  let samples: number[] = [];
  const timer = setInterval(() => samples.push(megabytes(subject)), 250);
  for (let mark = 200_000; mark <= 1_200_000; mark += 200_000) {
    while ((await subject.counters()).signed < mark) {
      for (const work of works)
        await subject.rate(work, 1, { settle: 1, shape: { connections: 4, streams: work.batch ? 2 : 16 } });
    }
    rows.push(
      [(await subject.counters()).signed, median(samples), Math.max(...samples)].map((value) =>
        figure(value),
      ),
    );
    samples = [];
  }
  clearInterval(timer);
  printTable('Memory of both processes, under ES256 Sign and SignBatch in turns', rows);
}
