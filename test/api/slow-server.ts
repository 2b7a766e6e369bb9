import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer } from '../support/server.js';

/** A server with an active key and one signing session, on a token that the test can hold up. */
export async function startSlowServer(args: string[] = []) {
  const deployment = await deploy();
  const faults = new FaultModule(deployment.token);
  const server = await startServer({
    deployment: { ...deployment, token: faults },
    args: ['--hsm-sessions', '2', '--hsm-timeout', '2m', ...args],
  });
  await server.activeKey();
  await server.sign();
  return { server, faults };
}
