import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { credentials } from '@grpc/grpc-js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { onCleanup } from './cleanup.js';
import { grpcClient } from './grpc.js';

// Callers that keep their connections, and repeat no call that a server may have seen.

export interface Target {
  http: string;
  grpc: string;
  credential: string;
  /** Turns TLS on, for the name localhost. */
  ca?: string;
}

const BODY = '{"claims":{}}';

function tokenOf(status: unknown, body: string): string {
  if (status !== 200) throw new Error(`${status}: ${body}`);
  return JSON.parse(body).token;
}

function overHttp1({ http: address, credential, ca }: Target) {
  const { Agent, request } = ca ? https : http;
  const agent = new Agent({ keepAlive: true, ca });
  onCleanup(() => agent.destroy());
  const options = { agent, method: 'POST', headers: { authorization: `Bearer ${credential}` } };
  return async () => {
    const answer = await new Promise<http.IncomingMessage>((resolve, reject) => {
      request(`${ca ? 'https' : 'http'}://${address}/api/v1/sign`, options, resolve)
        .on('error', reject)
        .end(BODY);
    });
    return tokenOf(answer.statusCode, await text(answer));
  };
}

function overHttp2({ http: address, credential, ca }: Target) {
  let session: http2.ClientHttp2Session | undefined;
  onCleanup(() => session?.destroy());
  const headers = { ':method': 'POST', ':path': '/api/v1/sign', authorization: `Bearer ${credential}` };
  const call = async (): Promise<string> => {
    if (!session || session.closed || session.destroyed)
      session = http2.connect(`${ca ? 'https' : 'http'}://${address}`, { ca }).on('error', () => undefined);
    const stream = session.request(headers).end(BODY);
    let status: unknown;
    stream.on('response', (answer) => (status = answer[':status']));
    const body = await text(stream).catch(String);
    // It crossed a GOAWAY, so the server has not seen it (RFC 9113, 8.7).
    return stream.rstCode === http2.constants.NGHTTP2_REFUSED_STREAM ? call() : tokenOf(status, body);
  };
  return call;
}

function overGrpc({ grpc, credential, ca }: Target) {
  const security = ca ? credentials.createSsl(Buffer.from(ca)) : undefined;
  const client = grpcClient(grpc.replace('127.0.0.1', ca ? 'localhost' : '127.0.0.1'), credential, security);
  return async () => (await client.call(SigningKeyService.method.sign, { claimsJson: '{}' })).token as string;
}

/** Signs over each protocol until `stop`, which tells how many JWTs came and which calls failed. */
export function startTraffic(target: Target) {
  const callers = { http1: overHttp1(target), http2: overHttp2(target), grpc: overGrpc(target) };
  const signed = { http1: 0, http2: 0, grpc: 0 };
  const failures: string[] = [];
  let running = true;
  onCleanup(() => (running = false));
  const loops = Object.entries(callers).flatMap(([name, call]) =>
    Array.from({ length: 4 }, async () => {
      while (running) {
        await call().then(
          (token) => (token ? signed[name]++ : failures.push(`${name}: no token`)),
          (error) => failures.push(`${name}: ${error}`),
        );
        await sleep(10);
      }
    }),
  );
  return {
    async stop() {
      running = false;
      await Promise.all(loops);
      return { signed, failures };
    },
  };
}
