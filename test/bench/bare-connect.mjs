// A connect-node handler that signs on Keyturn's host process and does nothing else. Prints its address.
import { Buffer } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http2';
import process from 'node:process';
import { connectNodeAdapter } from '@connectrpc/connect-node';
import { NO_LOG } from '../../dist/core/log.js';
import { SigningKeyService } from '../../dist/gen/keyturn/v1/signing_key_pb.js';
import { Hsm } from '../../dist/hsm/hsm.js';
import { HSM_DEFAULTS } from '../../dist/hsm/options.js';

const { uri, env, key } = JSON.parse(process.argv[2]);
const hsm = new Hsm({ ...HSM_DEFAULTS, uri, env }, NO_LOG);
await hsm.start();

const segment = (json) => Buffer.from(JSON.stringify(json)).toString('base64url');
const header = segment({ alg: key.algorithm, kid: key.kid, typ: 'JWT' });
const waiter = { flow: '', gone: () => undefined };

async function sign({ claimsJson }) {
  const iat = Math.floor(Date.now() / 1000);
  const input = `${header}.${segment({ ...JSON.parse(claimsJson), iat, exp: iat + 900, jti: randomUUID() })}`;
  const token = `${input}.${await hsm.sign(key, input, waiter)}`;
  return { token, kid: key.kid, expiresAt: { seconds: BigInt(iat + 900) } };
}

const routes = (router) => router.rpc(SigningKeyService.method.sign, sign);
const server = createServer(connectNodeAdapter({ routes })).listen(0, '127.0.0.1');
await once(server, 'listening');
process.stdout.write(`http://127.0.0.1:${server.address().port}\n`);
