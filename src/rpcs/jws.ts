import { DEFAULT_SET } from '../core/keys/settings.js';
import { signerCacheSeconds } from '../core/keys/timing.js';
import type { SigningKeyService } from '../gen/keyturn/v1/signing_key_pb.js';
import { JwsOrder } from '../signing/jws-order.js';
import { activeKeyOf } from '../signing/order.js';
import { toDuration } from './fields.js';
import { jwkMessage } from './jwk.js';
import type { Parts } from './parts.js';
import type { Handlers } from './rpc.js';

/** For issuers that build their own header and payload. */
export function jwsHandlers({
  mirror,
  signer,
}: Parts): Pick<Handlers<typeof SigningKeyService>, 'getSigner' | 'signJws'> {
  return {
    getSigner({ keySet }, { caller }) {
      const view = signer.setFor(keySet || DEFAULT_SET, caller);
      const key = activeKeyOf(view);
      const seconds = signerCacheSeconds(view.set, mirror.moment);
      return {
        kid: key.kid,
        alg: key.algorithm,
        publicKey: jwkMessage(key),
        refreshAfter: toDuration(seconds),
      };
    },
    async signJws(request, call) {
      const { signature, key } = await signer.sign(
        new JwsOrder(request.keySet || DEFAULT_SET, request),
        call,
      );
      return { signature, kid: key.kid };
    },
  };
}
