import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { checkScopes, type Client, type ClientProfile, type ProfileChange } from '../../core/clients.js';
import { invalid } from '../../core/errors.js';
import { checkPageRequest, pageMeta } from '../../core/paging.js';
import { NO_LIMITS, type Policy } from '../../core/policy.js';
import {
  ClientSchema,
  ClientService,
  PolicySchema,
  type Client as ClientMessage,
  type Policy as PolicyMessage,
} from '../../gen/keyturn/v1/client_pb.js';
import { findClient, type Echo, type Issued } from '../clients.js';
import { authorOf, implement, type Rpc } from '../rpc.js';
import type { Service } from '../service.js';
import { changedFields, filterText, secondsOf, timeOf, toDuration, toTimestamp } from './fields.js';

function policyOf({ keySets, audiences, subjects, maxTtl, fixedClaims, rateLimit }: PolicyMessage): Policy {
  // What @grpc/proto-loader makes of a plain object. It must not pass for no limit.
  if (fixedClaims && Object.keys(fixedClaims).length === 0) {
    throw invalid(
      'policy.fixed_claims is empty; leave it out, or lift it with null or update_mask. ' +
        "A generic gRPC client must write it in a Struct's own form",
    );
  }
  return {
    keySets,
    audiences,
    subjects,
    maxTtl: secondsOf(maxTtl) ?? null,
    fixedClaims: fixedClaims ?? {},
    rateLimit: rateLimit ?? null,
  };
}

const READERS: { [Name in keyof ClientProfile]: (message: ClientMessage) => ClientProfile[Name] } = {
  name: ({ name }) => name,
  scopes: ({ scopes }) => checkScopes(scopes),
  policy: ({ policy }) => (policy ? policyOf(policy) : null),
  expiresAt: ({ expiresAt }) => timeOf('expires_at', expiresAt) ?? null,
  certificateName: ({ certificateName }) => certificateName ?? null,
};
const PROFILE = Object.keys(READERS) as (keyof ClientProfile)[];

function profileOf(message: ClientMessage, fields: (keyof ClientProfile)[]): Partial<ClientProfile> {
  return Object.fromEntries(fields.map((name) => [name, READERS[name](message)]));
}

const LIMITS = Object.keys(NO_LIMITS) as (keyof Policy)[];
const LIMIT_PATH = 'policy.';

function outerPaths(paths: string[]): string[] {
  return paths.map((path) => (path.startsWith(LIMIT_PATH) ? 'policy' : path));
}

/** A limit is lifted only by name, so that tightening one cannot lift the others. */
function changeOf(client: ClientMessage, paths: string[]): ProfileChange {
  const change = profileOf(client, changedFields(ClientSchema, client, outerPaths(paths), PROFILE));
  const inner = paths.flatMap((path) => (path.startsWith(LIMIT_PATH) ? path.slice(LIMIT_PATH.length) : []));
  const limits = changedFields(PolicySchema, client.policy ?? create(PolicySchema), inner, LIMITS);
  if (change.policy === undefined || paths.includes('policy')) return change;
  const given = change.policy ?? NO_LIMITS;
  return { ...change, policy: Object.fromEntries(limits.map((name) => [name, given[name]])) };
}

function echoOf(client: ClientMessage, paths: string[]): Echo {
  const named = changedFields(ClientSchema, client, outerPaths(paths), ['token', 'previousTokenExpiresAt']);
  const overlapEnd = timeOf('previous_token_expires_at', client.previousTokenExpiresAt) ?? null;
  return {
    id: client.id.toLowerCase() || undefined,
    credential: named.includes('token') ? (client.token ?? null) : undefined,
    previousExpiresAt: named.includes('previousTokenExpiresAt') ? overlapEnd : undefined,
  };
}

function show(client: Client, credential?: string): MessageInitShape<typeof ClientSchema> {
  const { policy } = client;
  return {
    id: client.id,
    name: client.name,
    scopes: [...client.scopes],
    policy: policy
      ? {
          ...policy,
          maxTtl: toDuration(policy.maxTtl),
          fixedClaims: Object.keys(policy.fixedClaims).length > 0 ? policy.fixedClaims : undefined,
          rateLimit: policy.rateLimit ?? undefined,
        }
      : undefined,
    expiresAt: toTimestamp(client.expiresAt),
    certificateName: client.certificateName ?? undefined,
    token: credential,
    previousTokenExpiresAt: toTimestamp(client.previousExpiresAt),
    createdAt: toTimestamp(client.createdAt),
    updatedAt: toTimestamp(client.updatedAt),
  };
}

function showIssued({ client, credential }: Issued): MessageInitShape<typeof ClientSchema> {
  return show(client, credential);
}

export function clientRpcs({ store, clients }: Service): Rpc[] {
  return implement(ClientService, {
    async list(request) {
      const paging = checkPageRequest(request, ['name', 'created_at', 'updated_at']);
      const filter = { name: filterText('name', request.filter?.name) };
      const page = await store.read((reader) => reader.listClients(filter, paging));
      return { data: page.items.map((client) => show(client)), meta: pageMeta(paging, page) };
    },
    get: async ({ id }) => show(await store.read((reader) => findClient(reader, id))),
    async create({ client = create(ClientSchema), reason }, call) {
      if (client.token) throw invalid('token cannot be chosen; leave it out, and take the one in the answer');
      return showIssued(
        await clients.create(profileOf(client, PROFILE) as ClientProfile, authorOf(call, reason)),
      );
    },
    async update({ id, client = create(ClientSchema), updateMask, reason }, call) {
      const paths = updateMask?.paths ?? [];
      return show(
        await clients.update(id, changeOf(client, paths), echoOf(client, paths), authorOf(call, reason)),
      );
    },
    async delete({ id, reason }, call) {
      await clients.delete(id, authorOf(call, reason));
      return {};
    },
    async replaceCredential({ id, overlap, reason }, call) {
      return showIssued(await clients.replaceCredential(id, secondsOf(overlap) ?? 0, authorOf(call, reason)));
    },
    whoAmI: (_request, { caller }) => ({ name: caller.name, scopes: [...caller.scopes] }),
  });
}
