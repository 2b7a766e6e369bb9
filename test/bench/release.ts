import { readFileSync } from 'node:fs';
import { releasedCli } from '../slow/release.js';
import { httpRate } from './h2load.js';
import type { Settings } from './main.js';
import { bareConnect } from './peers.js';
import { figure, inTurns, median, printTable } from './report.js';
import { Subject, type Work } from './subject.js';
import { megabytes } from './stress.js';

const BATCHES = { connections: 4, streams: 2 };
const WORKS: Record<string, Work> = {
  'Sign, gRPC listener': { way: 'gRPC listener', batch: 0 },
  'Sign, REST': { way: 'REST', batch: 0 },
  'Sign, gRPC on the main listener': { way: 'gRPC on the main listener', batch: 0 },
  'SignBatch of 50, gRPC listener': { way: 'gRPC listener', batch: 50 },
};

/** Of all threads of the serving process. Linux counts in hundredths of a second. */
function microsecondsOf({ server }: Subject) {
  const fields = readFileSync(`/proc/${server.process.pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) * 10_000;
}

async function costOf(subject: Subject, work: Work, seconds: number) {
  const [before, { signed }] = [microsecondsOf(subject), await subject.counters()];
  const shape = work.batch ? BATCHES : undefined;
  const { signed: rate } = await subject.rate(work, seconds, { settle: 1, shape });
  const time = (microsecondsOf(subject) - before) / ((await subject.counters()).signed - signed);
  return { time, rate, memory: megabytes(subject) };
}

/** This build beside the last release. */
export async function release({ rounds, seconds, only }: Settings) {
  const rows = [
    ['Work', 'µs', 'Release', 'Ratio', 'JWTs a second', 'Release', 'Ratio', 'MB', 'Release', 'Ratio'],
  ];
  for (const algorithm of ['ES256', 'RS256']) {
    for (const [title, work] of Object.entries(WORKS)) {
      const name = `${title}, ${algorithm}`;
      if (!name.match(only)) continue;
      const subjects = [
        await Subject.start(algorithm),
        await Subject.start(algorithm, undefined, [], releasedCli(2)),
      ];
      const samples = subjects.map(() => [] as Awaited<ReturnType<typeof costOf>>[]);
      for (const subject of subjects) await costOf(subject, work, 6);
      for (let round = 0; round < rounds; round++)
        for (const [at, subject] of subjects.entries())
          samples[at].push(await costOf(subject, work, seconds));
      const cells = (['time', 'rate', 'memory'] as const).flatMap((what) => {
        const [ours, theirs] = samples.map((each) => median(each.map((sample) => sample[what])));
        return [figure(ours), figure(theirs), figure(ours / theirs, 2)];
      });
      rows.push([name, ...cells]);
      console.error(`  ${rows.at(-1)!.join(' | ')}`);
      for (const { server } of subjects) await server.stop();
    }
  }
  printTable("The serving process's time for each JWT, the rate, and both processes' memory", rows);
}

/** How much of the main listener's cost is Connect's own. */
export async function connect({ rounds, seconds }: Settings) {
  const subject = await Subject.start('ES256');
  const work = WORKS['Sign, gRPC on the main listener'];
  const bare = await bareConnect(subject, work);
  const measurements = {
    ours: async () => (await subject.rate(work, seconds, { settle: 1 })).signed,
    theirs: () => httpRate(bare, seconds),
  };
  await inTurns(2, measurements);
  const { ours, theirs } = await inTurns(rounds, measurements);
  printTable('ES256 Signs a second over gRPC', [
    ['Keyturn, main listener', 'Bare connect-node, same host process', 'Ratio'],
    [figure(ours), figure(theirs), figure(ours / theirs, 2)],
  ]);
}
