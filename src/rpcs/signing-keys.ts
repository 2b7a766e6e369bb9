import type { MessageInitShape } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { KeyturnError, invalid } from '../core/errors.js';
import { chainPem } from '../core/keys/certificate.js';
import { toJwk } from '../core/keys/jwk.js';
import { algorithmWarning, newTypeWarning } from '../core/keys/lifecycle.js';
import { recordingStartOf } from '../core/ledger/recording-start.js';
import { checkPageRequest } from '../core/paging.js';
import { KEY_STATES, type Key, type KeyInSet, type KeyState } from '../core/keys/model.js';
import { DEFAULT_SET } from '../core/keys/settings.js';
import { readyAt } from '../core/keys/publication.js';
import { nextActivation, signerCacheSeconds } from '../core/keys/timing.js';
import {
  SigningKeyService,
  SigningKey_State as State,
  SigningKeySchema,
  type JwkSchema,
  type SignRequest,
  type SignResponse,
} from '../gen/keyturn/v1/signing_key_pb.js';
import { publicKeyPem } from '../hsm/key-objects.js';
import { sizeWarning } from '../state/set-warnings.js';
import { adoptKey, publishKey } from '../keys/adopter.js';
import { certifyKey, createCsr } from '../keys/certifier.js';
import { activateKey, createKey, getKey, revokeKey, rotateKey } from '../keys/keys.js';
import type { Call } from '../admission/call.js';
import { authorOf, implement } from './rpc.js';
import type { Rpc } from '../admission/gate.js';
import type { Parts } from './parts.js';
import { Batch } from '../signing/batch.js';
import { JwsOrder } from '../signing/jws-order.js';
import { ClaimsOrder, activeKeyOf, type Order } from '../signing/order.js';
import type { Released } from '../signing/release.js';
import { metaOf, filterText, secondsOf, timeOf, toMessage } from './fields.js';

function stateMessage(state: KeyState): State {
  return State[state.toUpperCase() as Uppercase<KeyState>];
}

function stateOf(state: State | undefined): KeyState | undefined {
  const name = KEY_STATES.find((candidate) => stateMessage(candidate) === state);
  if (state && !name) throw invalid(`filter[state] must be one of ${KEY_STATES.join(', ').toUpperCase()}`);
  return name;
}

function jwkMessage(key: Key): MessageInitShape<typeof JwkSchema> {
  const { 'x5t#S256': x5tS256, ...members } = toJwk(key);
  return { ...members, x5tS256 };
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
  const expiresAt = timestampFromMs(Math.floor(payload.exp * 1000));
  return { token: `${header}.${payload.segment}.${signature}`, kid: key.kid, expiresAt };
}

export function signingKeyRpcs(parts: Parts): Rpc[] {
  const { mirror, store, signer } = parts;

  const show = ({ set, key }: KeyInSet): MessageInitShape<typeof SigningKeySchema> => {
    const next = nextActivation(set, mirror);
    const canActivate = (key.state === 'pending' || key.state === 'retired') && !key.verifyOnly;
    return toMessage(SigningKeySchema, {
      ...key,
      isActive: key.state === 'active',
      publicKey: jwkMessage(key),
      keySet: set.name,
      state: stateMessage(key.state),
      activateAt: next?.key.id === key.id ? next.at : null,
      readyAt: canActivate ? readyAt(set, key, mirror) : null,
      adopted: key.adopted && !key.verifyOnly,
      publicKeyPem: publicKeyPem(key.publicKey),
      certificatePem: key.certificate && chainPem(key.certificate.members.x5c),
      certificateExpiresAt: key.certificate?.notAfter,
      unrecordedUntil: recordingStartOf(set, key)?.until,
    });
  };

  const showNew = (added: KeyInSet, call: Call): MessageInitShape<typeof SigningKeySchema> => {
    const view = mirror.views.get(added.set.id);
    const { set, key } = added;
    call.warn(view && sizeWarning(view));
    call.warn(newTypeWarning(set, key.algorithm, key.id));
    return show(added);
  };

  return implement(SigningKeyService, {
    async list(request, call) {
      const paging = checkPageRequest(request, ['kid', 'created_at', 'updated_at', 'retired_at']);
      const filter = { kid: filterText('kid', request.filter?.kid), state: stateOf(request.filter?.state) };
      const set = await mirror.latest(request.keySet || DEFAULT_SET);
      // A kid is how an admin finds the key to revoke, so that waits behind no report.
      const reading = filter.kid === undefined ? 'reports' : 'lookups';
      return call.inTurn(reading, async () => {
        const page = await store.read((reader) => reader.listKeys(set.id, filter, paging), reading);
        // Writing the PEM of a P-521 key takes milliseconds.
        const data = page.items.map(async (key) => call.account.compute(() => show({ set, key })));
        return { data: await Promise.all(data), meta: metaOf(paging, page, call) };
      });
    },
    get: async ({ id }, call) => show(await call.inTurn('lookups', () => getKey(parts, id))),
    async create(request, call) {
      const author = authorOf(call, request.reason);
      return showNew(await createKey(parts, request.keySet || DEFAULT_SET, request, author), call);
    },
    async activate({ id, force, reason }, call) {
      await activateKey(parts, id, force, authorOf(call, reason));
      return {};
    },
    async rotate(request, call) {
      const author = authorOf(call, request.reason);
      const next = await rotateKey(parts, request.keySet || DEFAULT_SET, request, author);
      call.warn(algorithmWarning(next.set, next.key.algorithm));
      return showNew(next, call);
    },
    async revoke({ id, reason, skipReplacement }, call) {
      return show(await revokeKey(parts, id, !skipReplacement, authorOf(call, reason)));
    },
    async adopt(request, call) {
      const author = authorOf(call, request.reason);
      return showNew(await adoptKey(parts, request.keySet || DEFAULT_SET, request, author), call);
    },
    async publish(request, call) {
      const publication = { ...request, until: timeOf('published_until', request.publishedUntil) };
      const author = authorOf(call, request.reason);
      return showNew(await publishKey(parts, request.keySet || DEFAULT_SET, publication, author), call);
    },
    createCsr: async ({ id, subject, reason }, call) => ({
      csrPem: await createCsr(parts, id, subject, authorOf(call, reason)),
    }),
    async setCertificate({ id, certificatePem, reason }, call) {
      return show(await certifyKey(parts, id, certificatePem, authorOf(call, reason)));
    },
    getJwks: ({ keySet }) => ({ keys: mirror.noteServed(keySet || DEFAULT_SET).published.map(jwkMessage) }),
    sign: async (request, call) => signedMessage(await signer.sign(orderOf(request, ''), call)),
    getSigner({ keySet }, { caller }) {
      const view = signer.setFor(keySet || DEFAULT_SET, caller);
      const key = activeKeyOf(view);
      const refreshAfter = { seconds: BigInt(signerCacheSeconds(view.set, mirror.moment)) };
      return { kid: key.kid, alg: key.algorithm, publicKey: jwkMessage(key), refreshAfter };
    },
    async signJws(request, call) {
      const order = new JwsOrder(request.keySet || DEFAULT_SET, request);
      const { signature, key } = await signer.sign(order, call);
      return { signature, kid: key.kid };
    },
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
