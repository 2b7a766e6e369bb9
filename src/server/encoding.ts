import { toBinary, type DescMessage, type Message } from '@bufbuild/protobuf';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { SignResponseSchema, type SignResponse } from '../gen/keyturn/v1/signing_key_pb.js';

const writer = new BinaryWriter();

/** `toBinary` grows a new buffer for each message, which for Sign takes longer than all the claim rules. */
function writeSignResponse({ token, kid, expiresAt }: SignResponse): Uint8Array {
  writer.tag(1, WireType.LengthDelimited).string(token).tag(2, WireType.LengthDelimited).string(kid);
  if (expiresAt) {
    writer.tag(3, WireType.LengthDelimited).fork().tag(1, WireType.Varint).int64(expiresAt.seconds);
    if (expiresAt.nanos !== 0) writer.tag(2, WireType.Varint).int32(expiresAt.nanos);
    writer.join();
  }
  return writer.finish();
}

export function encodeBinary(schema: DescMessage, message: Message): Buffer {
  const bytes =
    schema === SignResponseSchema ? writeSignResponse(message as SignResponse) : toBinary(schema, message);
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
