// A unary gRPC handler that does nothing, on `http2` or `grpc-js`. Prints its address.
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { createServer } from 'node:http2';
import process from 'node:process';
import { promisify } from 'node:util';
import { Server, ServerCredentials } from '@grpc/grpc-js';

async function onHttp2() {
  const server = createServer().listen(0, '127.0.0.1');
  server.on('stream', (stream) => {
    stream.on('error', () => undefined).resume();
    stream.on('end', () => {
      if (stream.closed) return;
      stream.respond({ 'content-type': 'application/grpc' }, { waitForTrailers: true });
      stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': '0' })).end(Buffer.alloc(5));
    });
  });
  await once(server, 'listening');
  return server.address().port;
}

function onGrpcJs() {
  const server = new Server({ 'grpc.enable_channelz': 0 });
  const same = (bytes) => bytes;
  const method = { path: '/bench.Empty/Call', requestDeserialize: same, responseSerialize: same };
  server.addService({ call: method }, { call: ({ request }, answer) => answer(null, request) });
  return promisify(server.bindAsync.bind(server))('127.0.0.1:0', ServerCredentials.createInsecure());
}

process.stdout.write(`http://127.0.0.1:${await (process.argv[2] === 'http2' ? onHttp2() : onGrpcJs())}\n`);
