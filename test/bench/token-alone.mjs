// The ceiling: signs one digest in a loop, with no network, policy or log. Prints the rate and the median time.
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { performance } from 'node:perf_hooks';
import process from 'node:process';
import { Worker, isMainThread, parentPort, workerData } from 'node:worker_threads';
import pkcs11js from 'pkcs11js';
import { bindDeeply } from '../../dist/hsm/host/library.js';

const job = isMainThread ? JSON.parse(process.argv[2]) : workerData;
// With its own OpenSSL, as under Keyturn or any other program. Node's would take its place.
if (isMainThread) bindDeeply(job.modulePath);
const lib = new pkcs11js.PKCS11();
lib.load(job.modulePath);

if (isMainThread) {
  lib.C_Initialize({ flags: pkcs11js.CKF_OS_LOCKING_OK });
  const [slot] = lib.C_GetSlotList(true);
  const sessions = Array.from({ length: job.threads }, () =>
    lib.C_OpenSession(slot, pkcs11js.CKF_SERIAL_SESSION),
  );
  lib.C_Login(sessions[0], pkcs11js.CKU_USER, readFileSync(job.pinFile, 'utf8').trim());
  lib.C_FindObjectsInit(sessions[0], [
    { type: pkcs11js.CKA_CLASS, value: pkcs11js.CKO_PRIVATE_KEY },
    { type: pkcs11js.CKA_ID, value: Buffer.from(job.objectId, 'hex') },
  ]);
  const key = lib.C_FindObjects(sessions[0]).toString('hex');
  lib.C_FindObjectsFinal(sessions[0]);
  const workers = sessions.map(
    (session) =>
      new Worker(import.meta.filename, { workerData: { ...job, key, session: session.toString('hex') } }),
  );
  const times = (await Promise.all(workers.map((worker) => once(worker, 'message'))))
    .flat(2)
    .sort((a, b) => a - b);
  process.stdout.write(
    JSON.stringify({ rate: times.length / job.seconds, median: times[times.length >> 1] }),
  );
  lib.C_Finalize();
} else {
  const [session, key] = [job.session, job.key].map((hex) => Buffer.from(hex, 'hex'));
  const rsa = job.algorithm === 'RS256';
  const mechanism = { mechanism: rsa ? pkcs11js.CKM_RSA_PKCS : pkcs11js.CKM_ECDSA };
  const [digest, output] = [Buffer.alloc(rsa ? 51 : 32, 7), Buffer.alloc(512)];
  const start = performance.now() + 500;
  const times = [];
  for (let now = performance.now(); now < start + job.seconds * 1000;) {
    const before = now;
    lib.C_SignInit(session, mechanism, key);
    lib.C_Sign(session, digest, output);
    now = performance.now();
    if (before >= start) times.push(now - before);
  }
  parentPort.postMessage(times);
}
