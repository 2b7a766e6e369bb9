import { cpus } from 'node:os';
import { Argument, Command } from 'commander';
import { cleanUp } from '../support/cleanup.js';
import { client } from './client.js';
import { ledger, ledgerScale, verify } from './ledger.js';
import { database } from './database.js';
import { neighbours } from './neighbours.js';
import { connect, release } from './release.js';
import { rotatingSets, scale } from './scale.js';
import { signJws } from './sign-jws.js';
import { jwks, latency, listeners, rates } from './speed.js';
import { crash, memory, overload, slowToken } from './stress.js';
import { strangers } from './strangers.js';
import { workloads } from './workloads.js';

export interface Settings {
  rounds: number;
  seconds: number;
  compare?: string;
  only: string;
  rows: number;
}

const PARTS = {
  rates,
  release,
  connect,
  client,
  'sign-jws': signJws,
  workloads,
  listeners,
  neighbours,
  jwks,
  latency,
  'slow-token': slowToken,
  overload,
  strangers,
  crash,
  database,
  scale,
  'rotating-sets': rotatingSets,
  ledger,
  verify,
  'ledger-scale': ledgerScale,
  memory,
};

const command = new Command('npm run bench --')
  .addArgument(
    new Argument('[parts...]', 'what to measure; all, if none is named').choices(Object.keys(PARTS)),
  )
  .option('--rounds <n>', 'each figure is the median of so many', Number, 3)
  .option('--seconds <n>', 'for each measurement', Number, 4)
  .option('--only <pattern>', 'of the rates and loads, only those whose name matches', '')
  .option('--rows <n>', 'in the ledger, for ledger-scale', Number, 10_000_000)
  .option('--compare <command>', 'another signer: takes ALGORITHM SECONDS and prints its JWTs a second')
  .parse();

process.once('SIGINT', () => cleanUp().finally(() => process.exit(130)));
console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.versions.node}`);
for (const [name, measure] of Object.entries(PARTS)) {
  if (command.args.length > 0 && !command.args.includes(name)) continue;
  try {
    await measure(command.opts<Settings>());
  } finally {
    await cleanUp();
  }
}
