// Keeps so many sign() calls open with one build of the client, and prints its rate and its CPU for each JWT.
import { performance } from 'node:perf_hooks';
import process from 'node:process';
import { pathToFileURL } from 'node:url';

const { entry, address, claims, open, seconds } = JSON.parse(process.argv[2]);
const { KeyturnClient } = await import(pathToFileURL(entry));
const client = new KeyturnClient({ address, credential: process.env.CREDENTIAL });

async function load(duration) {
  const [started, cpu] = [performance.now(), process.cpuUsage()];
  let [signed, token] = [0];
  const caller = async () => {
    for (; performance.now() < started + duration * 1000; signed++) ({ token } = await client.sign(claims));
  };
  await Promise.all(Array.from({ length: open }, caller));
  const { user, system } = process.cpuUsage(cpu);
  return { rate: signed / ((performance.now() - started) / 1000), cpu: (user + system) / signed, token };
}

// Long enough for V8 to have compiled the path.
await load(Math.min(3, seconds));
process.stdout.write(JSON.stringify(await load(seconds)));
