import type { MessageInitShape } from '@bufbuild/protobuf';
import { KeyturnError, invalid } from '../core/errors.js';
import { chainPem } from '../core/keys/certificate.js';
import { algorithmWarning, newTypeWarning } from '../core/keys/lifecycle.js';
import { recordingStartOf } from '../core/ledger/recording-start.js';
import { checkPageRequest, type Page } from '../core/paging.js';
import { KEY_STATES, type Key, type KeyState } from '../core/keys/model.js';
import { DEFAULT_SET } from '../core/keys/settings.js';
import { readyAt } from '../core/keys/publication.js';
import { nextActivation } from '../core/keys/timing.js';
import {
  SigningKeyService,
  SigningKey_State as State,
  type SigningKeySchema,
  type SignRequest,
  type SignResponse,
  type ListSigningKeysResponseSchema,
} from '../gen/keyturn/v1/signing_key_pb.js';
import { publicKeyPem } from '../hsm/key-objects.js';
import type { KeyInSet } from '../core/keys/model.js';
import { sizeWarning } from '../state/set-warnings.js';
import { adoptKey, publishKey } from '../keys/adopter.js';
import { certifyKey, createCsr } from '../keys/certifier.js';
import { activateKey, createKey, getKey, revokeKey, rotateKey, type KeyOverrides } from '../keys/keys.js';
import type { Call } from '../admission/call.js';
import { authorOf, implement } from './rpc.js';
import type { Rpc } from '../admission/gate.js';
import type { Reader } from '../store/reader.js';
import { jwsHandlers } from './jws.js';
import type { Parts } from './parts.js';
import { Batch } from '../signing/batch.js';
import { ClaimsOrder, type Order } from '../signing/order.js';
import type { Released } from '../signing/release.js';
import { metaOf, filterText, secondsOf, timeOf, toTimestamp } from './fields.js';
import { jwkMessage } from './jwk.js';

const STATES: Record<KeyState, State> = {
  pending: State.PENDING,
  active: State.ACTIVE,
  retired: State.RETIRED,
  expired: State.EXPIRED,
  revoked: State.REVOKED,
};

function stateOf(state: State | undefined): KeyState | undefined {
  const name = KEY_STATES.find((candidate) => STATES[candidate] === state);
  if (state && !name) throw invalid(`filter[state] must be one of ${KEY_STATES.join(', ').toUpperCase()}`);
  return name;
}

function overridesOf({ algorithm, rsaBits }: KeyOverrides): KeyOverrides {
  return { algorithm: algorithm || undefined, rsaBits };
}

function orderOf(request: SignRequest, keySet: string): Order {
  return new ClaimsOrder(request.keySet || keySet || DEFAULT_SET, request, secondsOf(request.ttl));
}

function signedMessage({
  header,
  payload,
  signature,
  key,
}: Released): Pick<SignResponse, 'token' | 'kid' | 'expiresAt'> {
  const expiresAt = toTimestamp(Math.floor(payload.exp * 1000));
  return { token: `${header}.${payload.segment}.${signature}`, kid: key.kid, expiresAt };
}

export function signingKeyRpcs(parts: Parts): Rpc[] {
  const { mirror, store, signer } = parts;

  const show = ({ set, key }: KeyInSet): MessageInitShape<typeof SigningKeySchema> => {
    const next = nextActivation(set, mirror);
    const canActivate = (key.state === 'pending' || key.state === 'retired') && !key.verifyOnly;
    return {
      id: key.id,
      kid: key.kid,
      isActive: key.state === 'active',
      publicKey: jwkMessage(key),
      createdAt: toTimestamp(key.createdAt),
      updatedAt: toTimestamp(key.updatedAt),
      keySet: set.name,
      state: STATES[key.state],
      activateAt: toTimestamp(next?.key.id === key.id ? next.at : null),
      activatedAt: toTimestamp(key.activatedAt),
      retiredAt: toTimestamp(key.retiredAt),
      publishedUntil: toTimestamp(key.publishedUntil),
      readyAt: toTimestamp(canActivate ? readyAt(set, key, mirror) : null),
      destroyedAt: toTimestamp(key.destroyedAt),
      revocationReason: key.revocationReason ?? undefined,
      adopted: key.adopted && !key.verifyOnly,
      objectId: key.objectId,
      publicKeyPem: publicKeyPem(key.publicKey),
      certificatePem: key.certificate ? chainPem(key.certificate.members.x5c) : undefined,
      certificateExpiresAt: toTimestamp(key.certificate?.notAfter),
      verifyOnly: key.verifyOnly,
      unrecordedUntil: toTimestamp(recordingStartOf(set, key)?.until),
    };
  };

  const showNew = (added: KeyInSet, call: Call): MessageInitShape<typeof SigningKeySchema> => {
    const view = mirror.views.get(added.set.id);
    const { set, key } = added;
    call.warn(view && sizeWarning(view));
    call.warn(newTypeWarning(set, key.algorithm, key.id));
    return show(added);
  };

  return implement(SigningKeyService, {
    ...jwsHandlers(parts),
    async list(request, call) {
      const paging = checkPageRequest(request, ['kid', 'created_at', 'updated_at', 'retired_at']);
      const filter = { kid: filterText('kid', request.filter?.kid), state: stateOf(request.filter?.state) };
      const set = await mirror.latest(request.keySet || DEFAULT_SET);
      const list = (reader: Reader): Promise<Page<Key>> => reader.listKeys(set.id, filter, paging);
      const answer = async (
        page: Page<Key>,
      ): Promise<MessageInitShape<typeof ListSigningKeysResponseSchema>> => {
        // Writing the PEM of a P-521 key takes milliseconds.
        const data = page.items.map(async (key) => call.account.compute(() => show({ set, key })));
        return { data: await Promise.all(data), meta: metaOf(paging, page, call) };
      };
      // A kid is how an admin finds the key to revoke, so that waits behind no report.
      const reading = filter.kid === undefined ? 'reports' : 'lookups';
      return call.inTurn(reading, () => store.read(list, reading).then(answer));
    },
    get: async ({ id }, call) => show(await call.inTurn('lookups', () => getKey(parts, id))),
    async create(request, call) {
      const author = authorOf(call, request.reason);
      return showNew(
        await createKey(parts, request.keySet || DEFAULT_SET, overridesOf(request), author),
        call,
      );
    },
    async activate({ id, force, reason }, call) {
      await activateKey(parts, id, force, authorOf(call, reason));
      return {};
    },
    async rotate(request, call) {
      const author = authorOf(call, request.reason);
      const next = await rotateKey(parts, request.keySet || DEFAULT_SET, overridesOf(request), author);
      call.warn(algorithmWarning(next.set, next.key.algorithm));
      return showNew(next, call);
    },
    async revoke({ id, reason, skipReplacement }, call) {
      return show(await revokeKey(parts, id, !skipReplacement, authorOf(call, reason)));
    },
    async adopt({ keySet, label, objectId, uri, kid, algorithm, retired, reason }, call) {
      const adoption = { label, objectId, uri, kid, algorithm: algorithm || undefined, retired };
      return showNew(await adoptKey(parts, keySet || DEFAULT_SET, adoption, authorOf(call, reason)), call);
    },
    async publish(
      { keySet, publicKeyPem: pem, publicKey: jwk, kid, algorithm, publishedUntil, reason },
      call,
    ) {
      const until = timeOf('published_until', publishedUntil);
      const publication = { pem, jwk, kid, algorithm: algorithm || undefined, until };
      return showNew(
        await publishKey(parts, keySet || DEFAULT_SET, publication, authorOf(call, reason)),
        call,
      );
    },
    createCsr: async ({ id, subject, reason }, call) => ({
      csrPem: await createCsr(parts, id, subject, authorOf(call, reason)),
    }),
    async setCertificate({ id, certificatePem, reason }, call) {
      return show(await certifyKey(parts, id, certificatePem, authorOf(call, reason)));
    },
    getJwks: ({ keySet }) => ({ keys: mirror.noteServed(keySet || DEFAULT_SET).published.map(jwkMessage) }),
    sign: async (request, call) => signedMessage(await signer.sign(orderOf(request, ''), call)),
    async signBatch({ requests, keySet }, call) {
      const orders = requests.map((request) => orderOf(request, keySet));
      const results = await new Batch(parts, call).sign(orders);
      return {
        results: results.map((result) =>
          result instanceof KeyturnError
            ? { error: { code: result.code, message: result.message } }
            : signedMessage(result),
        ),
      };
    },
  });
}
