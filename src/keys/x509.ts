import { once } from 'node:events';
import { MessageChannel, Worker } from 'node:worker_threads';
import type { SubjectPart } from '../core/keys/subject.js';
import type { Hsm } from '../hsm/hsm.js';
import { spkiOf } from '../hsm/key-objects.js';
import type { HsmKey } from '../hsm/protocol.js';
import type { Order, Reply } from './x509-thread.js';

// The X.509 library takes 30 MB and is seldom needed, so it runs on a thread that ends soon after its last order.

/** The built file, also for tests, which run this one from src. */
const ENTRY = new URL('../../dist/keys/x509-thread.js', import.meta.url);
const LINGER_MS = 2000;

interface Thread {
  worker: Worker;
  orders: number;
  /** Rejects if the thread fails. */
  ended: Promise<unknown>;
  timer?: NodeJS.Timeout;
}

let current: Thread | undefined;

function start(): Thread {
  const resourceLimits = { maxYoungGenerationSizeMb: 2 };
  const worker = new Worker(ENTRY, { execArgv: [], resourceLimits });
  worker.unref();
  const thread = { worker, orders: 0, ended: once(worker, 'exit') };
  thread.ended.catch(() => end(thread));
  return thread;
}

function end(thread: Thread): void {
  if (current === thread) current = undefined;
  void thread.worker.terminate();
}

/**
 * No such signature fits a JWS, nor the reverse: DER starts with the tag of a sequence, which is the character 0, and
 * the base64url of a JWS header, a JSON object, never does.
 */
async function signDer(hsm: Hsm, key: HsmKey, der: Buffer): Promise<Uint8Array> {
  const input = der.toString('latin1');
  if (!input.startsWith('0')) throw new Error('what is to be signed is not a DER sequence');
  const signature = await hsm.sign(key, input, { flow: 'certificates', gone: () => undefined });
  // A small Buffer would take the whole of its pool to the thread.
  return new Uint8Array(Buffer.from(signature, 'base64url'));
}

/** Makes a self-signed certificate or a PKCS#10 request, signed in the token. Returns PEM. */
export async function makeX509(
  kind: Order['kind'],
  hsm: Hsm,
  key: HsmKey,
  subject: SubjectPart[],
): Promise<string> {
  const thread = (current ??= start());
  const { port1: ours, port2: port } = new MessageChannel();
  clearTimeout(thread.timer);
  thread.orders++;
  try {
    const order: Order = {
      kind,
      algorithm: key.algorithm,
      spki: new Uint8Array(spkiOf(key.publicKey)),
      subject,
      port,
    };
    thread.worker.postMessage(order, [port]);
    for (;;) {
      const [reply] = (await Promise.race([once(ours, 'message'), thread.ended])) as [Reply];
      if ('pem' in reply) return reply.pem;
      if ('problem' in reply) throw new Error(reply.problem);
      ours.postMessage(await signDer(hsm, key, Buffer.from(reply.toSign)));
    }
  } finally {
    ours.close();
    if (--thread.orders === 0) thread.timer = setTimeout(end, LINGER_MS, thread).unref();
  }
}
