import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { checkScopes, type Client, type ClientProfile, type ProfileChange } from '../core/callers/clients.js';
import { invalid } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import { checkPageRequest } from '../core/paging.js';
import { LIMITS, NO_LIMITS, type Policy } from '../core/callers/policy.js';
import { pathsWarning, policyWarnings } from '../core/callers/policy-warnings.js';
import {
  ClientSchema,
  ClientService,
  IdentitySchema,
  PolicySchema,
  type Client as ClientMessage,
  type Policy as PolicyMessage,
} from '../gen/keyturn/v1/client_pb.js';
import type { Call } from '../admission/call.js';
import { findClient, type Echo } from '../callers/clients.js';
import { authorOf, implement } from './rpc.js';
import type { Rpc } from '../admission/gate.js';
import type { Parts } from './parts.js';
import { changedFields, filterText, metaOf, secondsOf, timeOf, toMessage } from './fields.js';

function structOf(field: string, struct: JsonObject | undefined): JsonObject {
  // What @grpc/proto-loader makes of a plain object. It must not pass for no limit.
  if (struct && Object.keys(struct).length === 0) {
    throw invalid(
      `policy.${field} is empty; leave it out, or lift it with null or update_mask. ` +
        "A generic gRPC client must write it in a Struct's own form",
    );
  }
  return struct ?? {};
}

function unlessEmpty(struct: JsonObject): JsonObject | undefined {
  return Object.keys(struct).length > 0 ? struct : undefined;
}

function policyOf(message: PolicyMessage): Policy {
  return {
    ...pick(message, LIMITS),
    maxTtl: secondsOf(message.maxTtl) ?? null,
    fixedClaims: structOf('fixed_claims', message.fixedClaims),
    rateLimit: message.rateLimit ?? null,
    // checkPolicy holds it to that type.
    claimValues: structOf('claim_values', message.claimValues) as Policy['claimValues'],
  };
}

const READERS: { [Name in keyof ClientProfile]: (message: ClientMessage) => ClientProfile[Name] } = {
  name: ({ name }) => name,
  scopes: ({ scopes }) => checkScopes(scopes),
  policy: ({ policy }) => (policy ? policyOf(policy) : null),
  expiresAt: ({ expiresAt }) => timeOf('expires_at', expiresAt) ?? null,
  certificateName: ({ certificateName }) => certificateName ?? null,
  identity: ({ identity }) => (identity ? { issuer: identity.issuer, subject: identity.subject } : null),
};
const PROFILE = Object.keys(READERS) as (keyof ClientProfile)[];

function profileOf(message: ClientMessage, fields: (keyof ClientProfile)[]): Partial<ClientProfile> {
  return Object.fromEntries(fields.map((name) => [name, READERS[name](message)]));
}

function outerPaths(paths: string[]): string[] {
  return paths.map((path) => /^(policy|identity)\./.exec(path)?.[1] ?? path);
}

function innerPaths(paths: string[], outer: string): string[] {
  return paths.flatMap((path) => (path.startsWith(`${outer}.`) ? path.slice(outer.length + 1) : []));
}

function pick<Whole, Name extends keyof Whole>(whole: Whole, names: Name[]): Pick<Whole, Name> {
  return Object.fromEntries(names.map((name) => [name, whole[name]])) as Pick<Whole, Name>;
}

/** A limit is lifted only by name, so that tightening one cannot lift the others. */
function changeOf(client: ClientMessage, paths: string[]): ProfileChange {
  const whole = profileOf(client, changedFields(ClientSchema, client, outerPaths(paths), PROFILE));
  const { policy = create(PolicySchema), identity = create(IdentitySchema) } = client;
  const limits = changedFields(PolicySchema, policy, innerPaths(paths, 'policy'), LIMITS);
  const members = changedFields(IdentitySchema, identity, innerPaths(paths, 'identity'), [
    'issuer',
    'subject',
  ]);
  const inPart = (name: 'policy' | 'identity'): boolean => whole[name] !== undefined && !paths.includes(name);
  return {
    ...whole,
    ...(inPart('policy') && { policy: pick(whole.policy ?? NO_LIMITS, limits) }),
    ...(inPart('identity') && { identity: pick(identity, members) }),
  };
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

function show(client: Client, token?: string): MessageInitShape<typeof ClientSchema> {
  const policy = client.policy && {
    ...client.policy,
    fixedClaims: unlessEmpty(client.policy.fixedClaims),
    claimValues: unlessEmpty(client.policy.claimValues),
  };
  return toMessage(ClientSchema, {
    ...client,
    policy,
    token,
    previousTokenExpiresAt: client.previousExpiresAt,
  });
}

export function clientRpcs({ store, mirror, clients }: Parts): Rpc[] {
  const warnOfPolicy = (client: Client, call: Call): void => {
    const keySets = mirror.liveViews().map(({ set }) => set.name);
    for (const warning of policyWarnings(client, keySets)) call.warn(warning);
    if (!mirror.shared.upgradeFinished) call.warn(pathsWarning(client));
  };

  return implement(ClientService, {
    async list(request, call) {
      const paging = checkPageRequest(request, ['name', 'created_at', 'updated_at']);
      const filter = { name: filterText('name', request.filter?.name) };
      const page = await store.report(call, (reader) => reader.listClients(filter, paging));
      return { data: page.items.map((client) => show(client)), meta: metaOf(paging, page, call) };
    },
    // A report too, since one client may take megabytes.
    get: async ({ id }, call) => show(await store.report(call, (reader) => findClient(reader, id))),
    async create({ client = create(ClientSchema), reason }, call) {
      if (client.token) throw invalid('token cannot be chosen; leave it out, and take the one in the answer');
      const issued = await clients.create(
        profileOf(client, PROFILE) as ClientProfile,
        authorOf(call, reason),
      );
      call.warn(clients.identityWarning(issued.client));
      warnOfPolicy(issued.client, call);
      return show(issued.client, issued.credential);
    },
    async update({ id, client = create(ClientSchema), updateMask, reason }, call) {
      const paths = updateMask?.paths ?? [];
      const updated = await clients.update(
        id,
        changeOf(client, paths),
        echoOf(client, paths),
        authorOf(call, reason),
      );
      if (client.identity) call.warn(clients.identityWarning(updated));
      if (client.policy || client.scopes.length > 0) warnOfPolicy(updated, call);
      return show(updated);
    },
    async delete({ id, reason }, call) {
      await clients.delete(id, authorOf(call, reason));
      return {};
    },
    async replaceCredential({ id, overlap, reason }, call) {
      const issued = await clients.replaceCredential(id, secondsOf(overlap) ?? 0, authorOf(call, reason));
      return show(issued.client, issued.credential);
    },
    whoAmI: (_request, { caller }) => ({ name: caller.name, scopes: [...caller.scopes] }),
  });
}
