import { constants, type Http2ServerRequest } from 'node:http2';
import { PassThrough } from 'node:stream';
import type { DescMessage } from '@bufbuild/protobuf';
import { ConnectError } from '@connectrpc/connect';
import { ENVELOPE_BYTES, decompressSmall, openEnvelope, tooLarge } from '../../admission/body.js';
import type { KeyturnError } from '../../core/errors.js';
import { MAX_ANONYMOUS_BYTES } from '../../core/limits.js';
import { parseBinary } from '../wire/decoding.js';
import { statusNamed } from '../wire/grpc-wire.js';

const MOST_MESSAGES = 64;

/** The messages that have come whole, each in its envelope. */
function split(bytes: Buffer): Buffer[] {
  const messages: Buffer[] = [];
  for (let at = 0; at + ENVELOPE_BYTES <= bytes.length && messages.length <= MOST_MESSAGES;) {
    const end = at + ENVELOPE_BYTES + bytes.readUInt32BE(at + 1);
    if (end > bytes.length) break;
    messages.push(bytes.subarray(at, (at = end)));
  }
  return messages;
}

/**
 * The body of a health or reflection request, for Connect to read. Each message is tried first, since Connect calls one
 * that it cannot read `internal`. A stream that is flooded is reset.
 */
export function screenedBody(request: Http2ServerRequest, schema: DescMessage): PassThrough {
  const headers = request.headers as Partial<Record<string, string>>;
  const type = headers['content-type'] ?? '';
  const isEnveloped = /^application\/(grpc|connect)/i.test(type);
  const encoding = headers['grpc-encoding'] ?? headers['connect-content-encoding'];
  const body = new PassThrough({ objectMode: true }).on('error', () => undefined);
  let [received, passedMessages, passedBytes] = [Buffer.alloc(0), 0, 0];

  const pass = (sent: Buffer): void => {
    try {
      const [bytes, used = 'identity'] = isEnveloped
        ? openEnvelope(sent, MAX_ANONYMOUS_BYTES, encoding)
        : [sent, headers['content-encoding']];
      const message = used === 'identity' ? bytes : decompressSmall(bytes, used);
      if (!message) throw tooLarge(MAX_ANONYMOUS_BYTES);
      if (!/json/i.test(type)) parseBinary(schema, message);
      // A copy, as a view would keep all that had come by then.
      body.write(new Uint8Array(sent));
      passedBytes += sent.length;
    } catch (error) {
      const { message, code } = error as KeyturnError;
      body.destroy(new ConnectError(message, statusNamed(code)));
    }
  };
  request.on('data', (chunk: Buffer) => {
    if (body.destroyed) return;
    received = Buffer.concat([received, chunk]);
    const messages = isEnveloped ? split(received) : [];
    if (received.length > MAX_ANONYMOUS_BYTES || messages.length > MOST_MESSAGES) {
      request.stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
      body.destroy();
    } else for (const message of messages.slice(passedMessages)) pass(message);
    passedMessages = messages.length;
  });
  request.on('end', () => {
    if (!isEnveloped || passedBytes < received.length) pass(received.subarray(passedBytes));
    body.end();
  });
  return body;
}
