import { create, fromBinary, toBinary, type DescMethod } from '@bufbuild/protobuf';
import { Client, Metadata, credentials, type CallOptions, type ChannelCredentials } from '@grpc/grpc-js';
import { onCleanup } from './cleanup.js';

/** A @grpc/grpc-js client. A failed call rejects with grpc-js's error: `code`, `details` and `metadata`. */
export function grpcClient(
  address: string,
  credential?: string,
  security: ChannelCredentials = credentials.createInsecure(),
) {
  const client = new Client(address, security, {
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.max_receive_message_length': -1,
  });
  onCleanup(() => client.close());

  const call = (method: DescMethod, request: object = {}, options: CallOptions = {}) =>
    new Promise<any>((resolve, reject) => {
      const metadata = new Metadata();
      if (credential) metadata.set('authorization', `Bearer ${credential}`);
      client.makeUnaryRequest(
        `/${method.parent.typeName}/${method.name}`,
        (fields: any) => Buffer.from(toBinary(method.input, create(method.input, fields))),
        (bytes) => fromBinary(method.output, bytes),
        request,
        metadata,
        options,
        (error, answer) => (error ? reject(error) : resolve(answer)),
      );
    });
  return { client, call };
}
