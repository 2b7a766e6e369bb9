import type { MessageInitShape } from '@bufbuild/protobuf';
import { toJwk } from '../core/keys/jwk.js';
import type { Key } from '../core/keys/model.js';
import type { JwkSchema } from '../gen/keyturn/v1/signing_key_pb.js';

export function jwkMessage(key: Key): MessageInitShape<typeof JwkSchema> {
  const { 'x5t#S256': x5tS256, ...members } = toJwk(key);
  return { ...members, x5tS256 };
}
