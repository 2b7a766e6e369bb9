import { constants, type Http2ServerRequest } from 'node:http2';
import { PassThrough } from 'node:stream';
import type { DescMessage } from '@bufbuild/protobuf';
import { ConnectError } from '@connectrpc/connect';
import { ENVELOPE_BYTES, decompressSmall, openEnvelope, tooLarge } from '../../admission/body.js';
import { invalid, type KeyturnError } from '../../core/errors.js';
import { MAX_ANONYMOUS_BYTES } from '../../core/limits.js';
import { parseBinary } from '../wire/decoding.js';
import { envelope, statusNamed } from '../wire/grpc-wire.js';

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
 * The body of a health or reflection request, decompressed for Connect to read. Each message is tried first, since
 * Connect calls one that it cannot read `internal`. A stream that is flooded is reset.
 */
export function screenedBody(request: Http2ServerRequest, schema: DescMessage): PassThrough {
  const headers = request.headers as Partial<Record<string, string>>;
  const type = headers['content-type'] ?? '';
  const isEnveloped = /^application\/(grpc|connect)/i.test(type);
  const encoding = headers['grpc-encoding'] ?? headers['connect-content-encoding'];
  const body = new PassThrough({ objectMode: true }).on('error', () => undefined);
  let received = Buffer.alloc(0);
  const passed = { messages: 0, sent: 0, inflated: 0 };

  const refuse = ({ message, code }: KeyturnError): unknown =>
    body.destroy(new ConnectError(message, statusNamed(code)));
  const pass = (sent: Buffer): void => {
    if (body.destroyed) return;
    try {
      const [bytes, used = 'identity'] = isEnveloped
        ? openEnvelope(sent, MAX_ANONYMOUS_BYTES, encoding)
        : [sent, headers['content-encoding']];
      const message = used === 'identity' ? bytes : decompressSmall(bytes, used);
      passed.inflated += message?.length ?? Infinity;
      if (!message || passed.inflated > MAX_ANONYMOUS_BYTES) throw tooLarge(MAX_ANONYMOUS_BYTES);
      if (!/json/i.test(type)) parseBinary(schema, message);
      body.write(isEnveloped ? envelope(message) : message);
      passed.messages++;
      passed.sent += sent.length;
    } catch (error) {
      refuse(error as KeyturnError);
    }
  };
  request.on('data', (chunk: Buffer) => {
    if (body.destroyed) return;
    received = Buffer.concat([received, chunk]);
    const messages = isEnveloped ? split(received) : [];
    if (messages.length > MOST_MESSAGES) {
      request.stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
      body.destroy();
    }
    for (const message of messages.slice(passed.messages)) pass(message);
    if (received.length > MAX_ANONYMOUS_BYTES) refuse(tooLarge(MAX_ANONYMOUS_BYTES));
  });
  request.on('end', () => {
    if (!isEnveloped) pass(received);
    if (passed.sent < received.length) refuse(invalid('the body ends in the middle of a message'));
    else body.end();
  });
  return body;
}
