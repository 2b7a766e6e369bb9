import type { Settings } from './main.js';
import { figure, inTurns, printTable } from './report.js';
import { Subject, type Way } from './subject.js';

export async function signJws({ rounds, seconds }: Settings) {
  const rows = [['Algorithm', 'Way in', 'Sign', 'SignJws', 'Ratio']];
  for (const algorithm of ['RS256', 'ES256']) {
    const subject = await Subject.start(algorithm);
    for (const way of ['gRPC listener', 'REST'] as Way[]) {
      const rate = async (jws: boolean) => (await subject.rate({ way, batch: 0, jws }, seconds)).signed;
      // Long enough for V8 to have compiled both paths.
      for (const jws of [false, true]) await rate(jws);
      const { Sign, SignJws } = await inTurns(rounds, { Sign: () => rate(false), SignJws: () => rate(true) });
      rows.push([algorithm, way, figure(Sign), figure(SignJws), figure(SignJws / Sign, 2)]);
    }
    await subject.server.stop();
  }
  printTable('Signatures a second, for the same claims', rows);
}
