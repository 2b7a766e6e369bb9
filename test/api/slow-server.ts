import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer, type TestServer } from '../support/server.js';

/** A new server whose token is behind the fault module. It has no key yet. */
export async function startWithFaults(args: string[] = []) {
  const deployment = await deploy();
  const faults = new FaultModule(deployment.token);
  return { faults, server: await startServer({ deployment: { ...deployment, token: faults }, args }) };
}

/** A server with an active key and one signing session, on a token that the test can hold up. */
export async function startSlowServer(args: string[] = []) {
  const { server, faults } = await startWithFaults(['--hsm-sessions', '2', '--hsm-timeout', '2m', ...args]);
  await server.activeKey();
  await server.sign();
  return { server, faults };
}

/** Calls `sign` until the one signing thread, paused, has its two frames, so that whatever follows stays in the queue. */
export async function fillThread(
  server: TestServer,
  sign: () => Promise<unknown>,
  depth: () => Promise<number>,
) {
  const blockers = [];
  // One or two may be seen in the queue on their way to the thread.
  do blockers.push(sign());
  while ((await server.jwks(), (await depth()) < 3));
  await server.jwks();
  return blockers;
}
