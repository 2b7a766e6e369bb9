import type { MessageInitShape } from '@bufbuild/protobuf';
import { KeyturnError, invalid } from '../../core/errors.js';
import { toJwk } from '../../core/jwk.js';
import { algorithmWarning } from '../../core/lifecycle.js';
import { checkPageRequest, pageMeta } from '../../core/paging.js';
import { KEY_STATES, type KeyState } from '../../core/ring.js';
import { DEFAULT_SET } from '../../core/settings.js';
import { nextActivation, readyAt } from '../../core/timing.js';
import {
  SigningKeyService,
  SigningKey_State as State,
  type SigningKeySchema,
  type SignRequest,
  type SignResponse,
} from '../../gen/keyturn/v1/signing_key_pb.js';
import { signBatch, windowFor } from '../batch.js';
import type { KeyInRing } from '../key-maker.js';
import { sizeWarning } from '../keyring.js';
import type { Wishes } from '../keys.js';
import { authorOf, implement, type Call, type Rpc } from '../rpc.js';
import type { Service } from '../service.js';
import { ClaimsOrder, type Signed, type SignOrder } from '../signer.js';
import { filterText, secondsOf, toTimestamp } from './fields.js';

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

function wishesOf({ algorithm, rsaBits }: Wishes): Wishes {
  return { algorithm: algorithm || undefined, rsaBits };
}

function orderOf(request: SignRequest, keySet: string): SignOrder {
  return new ClaimsOrder(
    request.keySet || keySet || DEFAULT_SET,
    request.typ,
    request,
    secondsOf(request.ttl),
  );
}

function signedMessage({
  header,
  payload,
  signature,
  key,
}: Signed): Pick<SignResponse, 'token' | 'kid' | 'expiresAt'> {
  const expiresAt = toTimestamp(Math.floor(payload.exp * 1000));
  return { token: `${header}.${payload.segment}.${signature}`, kid: key.kid, expiresAt };
}

export function signingKeyRpcs({ keys, keyring, store, signer, hsm }: Service): Rpc[] {
  const window = windowFor(hsm.options);

  const show = ({ ring, key }: KeyInRing): MessageInitShape<typeof SigningKeySchema> => {
    const next = nextActivation(ring, keyring);
    const canActivate = key.state === 'pending' || key.state === 'retired';
    return {
      id: key.id,
      kid: key.kid,
      isActive: key.state === 'active',
      publicKey: toJwk(key),
      createdAt: toTimestamp(key.createdAt),
      updatedAt: toTimestamp(key.updatedAt),
      keySet: ring.set.name,
      state: STATES[key.state],
      activateAt: toTimestamp(next?.key.id === key.id ? next.at : null),
      activatedAt: toTimestamp(key.activatedAt),
      retiredAt: toTimestamp(key.retiredAt),
      publishedUntil: toTimestamp(key.publishedUntil),
      readyAt: toTimestamp(canActivate ? readyAt(ring, key, keyring) : null),
      destroyedAt: toTimestamp(key.destroyedAt),
      revocationReason: key.revocationReason ?? undefined,
      adopted: key.adopted,
      objectId: key.objectId,
    };
  };

  const showNew = (added: KeyInRing, call: Call): MessageInitShape<typeof SigningKeySchema> => {
    const view = keyring.views.get(added.ring.set.id);
    const warning = view && sizeWarning(view);
    if (warning) call.warn(warning);
    return show(added);
  };

  return implement(SigningKeyService, {
    async list(request) {
      const paging = checkPageRequest(request, ['kid', 'created_at', 'updated_at', 'retired_at']);
      const filter = { kid: filterText('kid', request.filter?.kid), state: stateOf(request.filter?.state) };
      const ring = await keyring.latest(request.keySet || DEFAULT_SET);
      const page = await store.read((reader) => reader.listKeys(ring.set.id, filter, paging));
      return { data: page.items.map((key) => show({ ring, key })), meta: pageMeta(paging, page) };
    },
    get: async ({ id }) => show(await keys.get(id)),
    async create(request, call) {
      const author = authorOf(call, request.reason);
      return showNew(await keys.create(request.keySet || DEFAULT_SET, wishesOf(request), author), call);
    },
    async activate({ id, force, reason }, call) {
      await keys.activate(id, force, authorOf(call, reason), (message) => call.warn(message));
      return {};
    },
    async rotate(request, call) {
      const author = authorOf(call, request.reason);
      const next = await keys.rotate(request.keySet || DEFAULT_SET, wishesOf(request), author);
      const warning = algorithmWarning(next.ring, next.key.algorithm);
      if (warning) call.warn(warning);
      return showNew(next, call);
    },
    async revoke({ id, reason, skipReplacement }, call) {
      return show(
        await keys.revoke(id, !skipReplacement, authorOf(call, reason), (message) => call.warn(message)),
      );
    },
    async adopt({ keySet, label, objectId, kid, algorithm, retired, reason }, call) {
      const adoption = { label, objectId, kid, algorithm: algorithm || undefined, retired };
      const warn = (message: string): void => call.warn(message);
      return showNew(await keys.adopt(keySet || DEFAULT_SET, adoption, authorOf(call, reason), warn), call);
    },
    getJwks: ({ keySet }) => ({ keys: keyring.serve(keySet || DEFAULT_SET).published.map(toJwk) }),
    sign: async (request, call) => signedMessage(await signer.signOne(orderOf(request, ''), call)),
    async signBatch({ requests, keySet }, call) {
      const orders = requests.map((request) => orderOf(request, keySet));
      const results = await signBatch(signer, orders, call, window);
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
