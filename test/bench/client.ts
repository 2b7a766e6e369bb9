import { join } from 'node:path';
import { releasedCli } from '../slow/release.js';
import { CLI, run } from '../support/cli.js';
import type { Settings } from './main.js';
import { figure, inTurns, median, printTable } from './report.js';
import { CLAIMS, Subject } from './subject.js';

const RELEASE = 'The first release';

export async function client({ rounds, seconds }: Settings) {
  const builds = { [RELEASE]: releasedCli(), 'This one': CLI };
  const { server, credential } = await Subject.start('ES256');
  const rows = [['Client', 'Calls open', 'JWTs a second', 'Ratio', "µs of the caller's CPU each"]];
  for (const open of [64, 1]) {
    const cpu: Record<string, number[]> = {};
    const measurements = Object.entries(builds).map(([name, cli]) => {
      const entry = join(cli, '../../client/index.js');
      const job = JSON.stringify({ entry, address: server.addresses.grpc, claims: CLAIMS, open, seconds });
      const measure = async () => {
        const args = [join(import.meta.dirname, 'client-load.mjs'), job];
        const { stdout, stderr } = await run(process.execPath, args, { env: { CREDENTIAL: credential } });
        if (!stdout) throw new Error(stderr);
        const result = JSON.parse(stdout);
        await server.verify(result.token);
        (cpu[name] ??= []).push(result.cpu);
        return result.rate;
      };
      return [name, measure] as const;
    });
    const rates = await inTurns(rounds, Object.fromEntries(measurements));
    for (const [name, rate] of Object.entries(rates))
      rows.push([
        name,
        String(open),
        figure(rate),
        figure(rate / rates[RELEASE], 2),
        figure(median(cpu[name])),
      ]);
  }
  printTable('keyturn/client, sign() on ES256', rows);
}
