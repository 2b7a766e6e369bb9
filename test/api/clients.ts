import { fromBinary, fromJson, toBinary, toJsonString, type DescMethodUnary } from '@bufbuild/protobuf';
import { ConnectError, type Transport } from '@connectrpc/connect';
import {
  Http2SessionManager,
  createConnectTransport,
  createGrpcWebTransport,
} from '@connectrpc/connect-node';
import { codeToString } from '@connectrpc/connect/protocol-connect';
import { Metadata } from '@grpc/grpc-js';
import { bindingsOf } from '../../src/transports/http/routes.js';
import { onCleanup } from '../support/cleanup.js';
import { grpcClient } from '../support/grpc.js';
import type { TestServer } from '../support/server.js';

// Real clients of every protocol behind one signature. Requests and answers are in REST's JSON form.

export interface Outcome {
  /** `ok`, or the error's code. */
  code: string;
  message?: string;
  body?: any;
  headers: Record<string, string>;
}

type Send = (method: DescMethodUnary, request: any, headers: Record<string, string>) => Promise<Outcome>;

const asRest = ({ output }: DescMethodUnary, message: any) =>
  JSON.parse(
    toJsonString(output, message, { useProtoFieldName: true, alwaysEmitImplicit: true }),
    // A JWK may not have an empty chain.
    (name, value) => (name === 'x5c' && value.length === 0 ? undefined : value),
  );

function overGrpcJs(address: string): Send {
  const { client } = grpcClient(address);
  return (method, request, given) =>
    new Promise((resolve) => {
      let headers = {};
      client
        .makeUnaryRequest(
          `/${method.parent.typeName}/${method.name}`,
          (json: any) => Buffer.from(toBinary(method.input, fromJson(method.input, json))),
          (bytes) => asRest(method, fromBinary(method.output, bytes)),
          request,
          Metadata.fromHttp2Headers(given),
          (error, body) => {
            if (!error) return resolve({ code: 'ok', body, headers });
            const code = codeToString(error.code as number);
            resolve({ code, message: error.details, headers: error.metadata.getMap() as any });
          },
        )
        .on('metadata', (metadata) => (headers = metadata.getMap()));
    });
}

function overConnect(transport: Transport): Send {
  return async (method, request, headers) => {
    try {
      const input = fromJson(method.input, request);
      const { message, header } = await transport.unary(method, undefined, undefined, headers, input);
      return { code: 'ok', body: asRest(method, message), headers: Object.fromEntries(header) };
    } catch (error) {
      if (!(error instanceof ConnectError)) throw error;
      const { code, rawMessage, metadata } = error;
      return { code: codeToString(code), message: rawMessage, headers: Object.fromEntries(metadata) };
    }
  };
}

function queryOf(fields: object) {
  const pairs = Object.entries(fields).flatMap(([name, value]): string[][] => {
    if (name === 'order') return value.map(({ field, direction }: any) => [`order[${field}]`, direction]);
    if (typeof value !== 'object') return [[name, value]];
    return Object.entries(value).map(([member, text]) => [`${name}[${member}]`, String(text)]);
  });
  return new URLSearchParams(pairs as [string, string][]);
}

function overRest(server: TestServer): Send {
  return async (method, request, given) => {
    const fields = { ...request };
    const binding = bindingsOf(method).at(request.key_set ? -1 : 0)!;
    const path = binding.path.replace(/\{(\w+)\}/g, (_, name) => {
      delete fields[name];
      return encodeURIComponent(request[name] ?? 'none');
    });
    const body = binding.body === '*' ? fields : fields[binding.body];
    const target = binding.body ? path : `${path}?${queryOf(fields)}`;
    const answer = await server.rest(binding.verb, target, body, { credential: null, headers: given });
    const headers = Object.fromEntries(answer.headers);
    return answer.status < 300
      ? { code: 'ok', body: answer.body ?? {}, headers }
      : { ...answer.body, headers };
  };
}

function overHttp2(baseUrl: string) {
  const sessionManager = new Http2SessionManager(baseUrl);
  onCleanup(() => sessionManager.abort());
  return { baseUrl, httpVersion: '2', sessionManager } as const;
}

const overHttp1 = (baseUrl: string) => ({ baseUrl, httpVersion: '1.1' }) as const;

const CLIENTS = {
  REST: overRest,
  'grpc-js on --grpc-listen': ({ addresses }) => overGrpcJs(addresses.grpc),
  'grpc-js on --listen': ({ addresses }) => overGrpcJs(addresses.http),
  'Connect, binary': ({ url }) => overConnect(createConnectTransport(overHttp2(url))),
  'Connect, JSON': ({ url }) =>
    overConnect(createConnectTransport({ ...overHttp1(url), useBinaryFormat: false })),
  'gRPC-Web': ({ url }) => overConnect(createGrpcWebTransport(overHttp1(url))),
} satisfies Record<string, (server: TestServer) => Send>;

export type ProtocolName = keyof typeof CLIENTS;
export const PROTOCOLS = Object.keys(CLIENTS) as ProtocolName[];

/** A `credential` of null sends none. */
export function clientOf(server: TestServer, protocol: ProtocolName) {
  const send = CLIENTS[protocol](server);
  return (method: DescMethodUnary, request: object = {}, credential: string | null = server.credential) =>
    send(method, request, {
      'x-request-id': 'request-1',
      ...(credential !== null && { authorization: `Bearer ${credential}` }),
    });
}

export async function newCredential(server: TestServer, name: string, fields: object = {}): Promise<string> {
  return (await server.admin('POST', 'clients', { name, scopes: ['sign'], ...fields })).token;
}

/** The claims of a JWT, with a member named `__proto__` kept. */
export function claimsOf(jwt: string) {
  return JSON.parse(Buffer.from(jwt.split('.')[1]!, 'base64url').toString());
}
