import { once } from 'node:events';
import http2, { type ClientHttp2Session, type ClientHttp2Stream } from 'node:http2';
import net from 'node:net';
import { fromBinary } from '@bufbuild/protobuf';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { codeToString } from '@connectrpc/connect/protocol-connect';
import { SignResponseSchema } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { onCleanup } from '../support/cleanup.js';
import type { TestServer } from '../support/server.js';

// Requests byte by byte, for what no client library would send.

/** How an HTTP/2 connection starts, with empty settings. */
export const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0';
export const SIGN = '/keyturn.v1.SigningKeyService/Sign';

export function openSession(address: string, options?: http2.SecureClientSessionOptions) {
  const session = http2.connect(`${options?.ca ? 'https' : 'http'}://${address}`, options);
  onCleanup(() => session.destroy());
  return session.on('error', () => undefined);
}

export function openSocket(address: string, options?: { allowHalfOpen: boolean }) {
  const [host, port] = address.split(':');
  const socket = net.connect({ host, port: Number(port), ...options }).on('error', () => undefined);
  onCleanup(() => socket.destroy());
  return socket;
}

/** Unlike `once`, this does not reject on an error. */
export const closed = (emitter: NodeJS.EventEmitter) =>
  new Promise((resolve) => emitter.once('close', resolve));

/** Sends text, and returns all that comes back until the server closes the connection. */
export async function exchange(address: string, request: string | Buffer) {
  const socket = openSocket(address);
  let answer = '';
  socket.on('data', (chunk) => (answer += chunk.toString('latin1'))).write(request);
  await closed(socket);
  return answer;
}

export async function connected(session: ClientHttp2Session) {
  await once(session, 'remoteSettings');
  return session;
}

/** An HTTP/2 frame. */
export function frame(type: number, flags: number, stream: number, payload: Uint8Array = Buffer.of()) {
  const head = Buffer.of(0, 0, 0, type, flags, 0, 0, 0, 0);
  head.writeUIntBE(payload.length, 0, 3);
  head.writeUInt32BE(stream, 5);
  return Buffer.concat([head, payload]);
}

export function envelope(message: Uint8Array, flag = 0, length = message.length) {
  const head = Buffer.of(flag, 0, 0, 0, 0);
  head.writeUInt32BE(length, 1);
  return Buffer.concat([head, message]);
}

/** A length-delimited protobuf field. */
export function field(number: number, ...parts: (string | Uint8Array)[]) {
  const content = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.from(new BinaryWriter().tag(number, WireType.LengthDelimited).bytes(content).finish());
}

/** One member of a Struct, given its encoded Value. */
export const member = (name: string | Uint8Array, value: Uint8Array) =>
  field(1, field(1, name), field(2, value));

/** Waits until the stream has closed, and reads the answer of whichever protocol. */
export async function answerOf(stream: ClientHttp2Stream) {
  const headers: Record<string, any> = {};
  const chunks: Buffer[] = [];
  let trailersOnly = false;
  stream.on('response', (given, flags) => {
    Object.assign(headers, given);
    trailersOnly = (flags & http2.constants.NGHTTP2_FLAG_END_STREAM) !== 0;
  });
  stream.on('trailers', (given) => Object.assign(headers, given));
  await closed(stream.on('data', (chunk) => chunks.push(chunk)).on('error', () => undefined));

  let body = Buffer.concat(chunks);
  const type: string = headers['content-type'] ?? '';
  const about = { status: headers[':status'], headers, trailersOnly, reset: stream.rstCode };
  if (!type.startsWith('application/grpc')) {
    const json = type === 'application/json' ? JSON.parse(body.toString()) : undefined;
    return { ...about, code: about.status === 200 ? 'ok' : json?.code, message: json?.message, body };
  }
  const end = body[0] === 0 ? 5 + body.readUInt32BE(1) : 0;
  for (const [, name, value] of body.toString('latin1', end + 5).matchAll(/(.+?): (.*)/g))
    headers[name!] = value;
  body = body.subarray(5, end);
  const code = headers['grpc-status'] === '0' ? 'ok' : codeToString(Number(headers['grpc-status'] ?? 2));
  return { ...about, code, message: decodeURIComponent(headers['grpc-message'] ?? ''), body };
}

const WIRES = {
  'gRPC on --grpc-listen': 'application/grpc',
  'gRPC on --listen': 'application/grpc',
  'gRPC-Web': 'application/grpc-web+proto',
  'Connect, binary': 'application/proto',
  'Connect, JSON': 'application/json',
  'gRPC, JSON': 'application/grpc+json',
  REST: 'application/json',
};

export type WireName = keyof typeof WIRES;
export const ALL_WIRES = Object.keys(WIRES) as WireName[];
export const JSON_WIRES = ALL_WIRES.filter((name) => WIRES[name].endsWith('json'));
export const BINARY_WIRES = ALL_WIRES.filter((name) => !JSON_WIRES.includes(name));
export const GRPC_WIRES = BINARY_WIRES.filter((name) => name.startsWith('gRPC'));

/** Calls Sign, unless `:path` says otherwise, over a connection of its own. */
export class Wire {
  readonly session: ClientHttp2Session;
  readonly json: boolean;
  readonly enveloped: boolean;

  constructor(
    private readonly server: TestServer,
    private readonly name: WireName,
    tls?: http2.SecureClientSessionOptions,
  ) {
    this.session = openSession(server.addresses[name === 'gRPC on --grpc-listen' ? 'grpc' : 'http'], tls);
    this.json = JSON_WIRES.includes(name);
    this.enveloped = name.startsWith('gRPC');
  }

  /** Sends the headers alone. One that is undefined is left out. */
  open(headers: object = {}) {
    const usual = {
      ':method': 'POST',
      ':path': this.name === 'REST' ? '/api/v1/sign' : SIGN,
      'content-type': WIRES[this.name],
      authorization: `Bearer ${this.server.credential}`,
    };
    return this.session.request({ ...usual, ...headers }, { endStream: false }).on('error', () => undefined);
  }

  /** Sends no body. gRPC's stream must be closed by the server; any other is ended once it has been answered. */
  withhold(headers: object) {
    const stream = this.open(headers);
    return answerOf(this.enveloped ? stream : stream.on('response', () => stream.end()));
  }

  /** A SignRequest in this wire's encoding. */
  request(claimsJson = '{}') {
    return this.json ? Buffer.from(JSON.stringify({ claimsJson })) : field(3, claimsJson);
  }

  frame(message: string | Uint8Array = this.request(), flag = 0) {
    return this.enveloped ? envelope(Buffer.from(message), flag) : Buffer.from(message);
  }

  /** Sends the body as it is. */
  send(body: Uint8Array, headers?: object) {
    return answerOf(this.open(headers).end(body));
  }

  sendCompressed(bytes: Uint8Array, encoding: string, headers?: object) {
    const name = this.enveloped ? 'grpc-encoding' : 'content-encoding';
    return this.send(this.frame(bytes, 1), { [name]: encoding, ...headers });
  }

  async sign(message?: string | Uint8Array, headers?: object) {
    const answer = await this.send(this.frame(message), headers);
    if (answer.code !== 'ok') return { ...answer, token: '' };
    const { token } = this.json
      ? JSON.parse(answer.body.toString())
      : fromBinary(SignResponseSchema, answer.body);
    return { ...answer, token: token as string };
  }
}
