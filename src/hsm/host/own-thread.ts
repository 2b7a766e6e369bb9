// A thread with one session, the manager's or a signer's. It blocks for each call, which is the fastest way.
import { parentPort } from 'node:worker_threads';
import { addonMissing, isAddonMissing } from '../../core/errors.js';
import { FIRST_FD, type Operation, type Reply } from '../protocol.js';
import { faultOf, misconfigured } from './faults.js';
import { LineReader, writeLine } from './lines.js';

// The addon comes first and alone: Node 20 makes its failure inside another import an unhandled rejection too.
const addon = await import('pkcs11js').catch((error: unknown) => {
  if (!isAddonMissing(error)) throw error;
});
const signer = addon && (await import('./signer.js'));
parentPort?.postMessage('ready');
const fd = await new Promise<number>((resolve) => parentPort?.once('message', resolve));
const manager = signer && fd === FIRST_FD ? await import('./manager.js') : undefined;
const operations = { ...signer?.signerOperations, ...manager?.managerOperations } as Record<
  Operation,
  (args: unknown) => unknown
>;

for (const line of new LineReader(fd).blocking()) {
  const [operation, args] = JSON.parse(line) as [Operation, unknown];
  let reply: Reply;
  try {
    if (!signer) throw misconfigured(addonMissing('pkcs11js'));
    reply = { result: operations[operation](args) };
  } catch (error) {
    reply = { fault: faultOf(error) };
  }
  if (!writeLine(fd, JSON.stringify(reply))) break;
}

// The parent is gone. A device with few sessions should have them back before the next start.
// C_Finalize is left out: it is undefined while another thread is in the module, as a signer may be.
manager?.closeSessions();
