import { getOption, type DescField, type DescMethod, type Registry } from '@bufbuild/protobuf';
import { HTTP_STATUS } from '../../../core/errors.js';
import { ErrorSchema, OrderSchema } from '../../../gen/keyturn/v1/common_pb.js';
import { scope } from '../../../gen/keyturn/v1/options_pb.js';
import { isWellKnown } from '../../wire/from-json.js';
import { bindingsOf, type Binding } from '../../http/routes.js';
import { INTROSPECTION_PATH } from '../introspection.js';
import { commentOf } from './comments.js';
import { introspectionOperation } from './introspection.js';
import { Schemas, type Schema } from './schemas.js';

const INTRODUCTION = `Signs JWTs with keys that never leave a PKCS#11 token, and rotates those keys.

Answers are in snake_case, have no null members outside \`claims\`, \`details\` and \`fixed_claims\`, and may gain members. Requests may also use lowerCamelCase. \
An unknown field or query parameter is refused by name, except that a JWKS ignores its query.`;

const HEADERS = {
  'x-request-id': "The request's id in the log and the audit trail: the caller's own, or a new one.",
  'keyturn-warning': 'What the change may cost, if anything.',
  'retry-after': 'Seconds after which the same call may succeed.',
  etag: 'For `If-None-Match`.',
  'cache-control': "From the set's `jwks_max_age`.",
};

function headers(...names: (keyof typeof HEADERS)[]): Schema {
  return Object.fromEntries(names.map((name) => [name, { $ref: `#/components/headers/${name}` }]));
}

function json(schema: Schema): Schema {
  return { 'application/json': { schema } };
}

function queryParameters(field: DescField, schemas: Schemas): Schema[] {
  const parameter = (name: string, about: DescField, schema = schemas.value(about, 'in')): Schema => ({
    name,
    in: 'query',
    description: commentOf(about),
    schema,
  });
  const { name, message } = field;
  if (!message || isWellKnown(message)) return [parameter(name, field)];
  if (message.typeName !== OrderSchema.typeName)
    return message.fields.map((member) => parameter(`${name}[${member.name}]`, member));
  // Only the comment says which fields sort.
  return [...commentOf(field).matchAll(/`(\w+)`/g)].map(([, sortable = '']) =>
    parameter(`${name}[${sortable}]`, field, { type: 'string', enum: ['ASC', 'DESC'] }),
  );
}

/** Where each field of the request goes: the path, the query or the body. */
function requestOf({ input }: DescMethod, binding: Binding, isJwks: boolean, schemas: Schemas): Schema {
  const inPath = input.fields.filter(({ name }) => binding.path.includes(`{${name}}`));
  // The body's members are the mask.
  const others = input.fields.filter((field) => !inPath.includes(field) && field.name !== 'update_mask');
  const parameters: Schema[] = inPath.map((field) => ({
    name: field.name,
    in: 'path',
    required: true,
    description: commentOf(field),
    schema: schemas.value(field, 'in'),
  }));
  if (isJwks)
    return {
      parameters: [...parameters, { name: 'if-none-match', in: 'header', schema: { type: 'string' } }],
    };
  if (!binding.body)
    return { parameters: [...parameters, ...others.flatMap((field) => queryParameters(field, schemas))] };

  const members = others.flatMap((field) => (field.name === binding.body && field.message?.fields) || field);
  const isPatch = binding.verb === 'PATCH';
  const requestBody = {
    description: isPatch
      ? 'The members to change. Null clears one, or restores its default.'
      : commentOf(input),
    content: json(schemas.refer(input.name, () => schemas.object(members, 'in', isPatch))),
  };
  return { parameters, requestBody };
}

function successOf(
  { output }: DescMethod,
  { verb, status }: Binding,
  isJwks: boolean,
  schemas: Schemas,
): Schema {
  const usual = verb === 'GET' ? headers('x-request-id') : headers('x-request-id', 'keyturn-warning');
  if (status === 204) return { 204: { description: 'Done.', headers: usual } };
  const answer = { description: commentOf(output), content: json(schemas.message(output, 'out')) };
  if (!isJwks) return { [status]: { ...answer, headers: usual } };
  const caching = headers('etag', 'cache-control');
  return { 200: { ...answer, headers: caching }, 304: { description: 'Unchanged.', headers: caching } };
}

function failuresOf(needed: string): Schema {
  const codes = ['invalid_argument', 'not_found'];
  if (needed !== 'none')
    codes.push('unauthenticated', 'permission_denied', 'resource_exhausted', 'unavailable');
  const known = Object.entries(HTTP_STATUS).filter(([code]) => codes.includes(code));
  const statuses = [...known.map(([, status]) => status), 'default'];
  return Object.fromEntries(statuses.map((status) => [status, { $ref: `#/components/responses/${status}` }]));
}

function operationOf(method: DescMethod, binding: Binding, index: number, schemas: Schemas): Schema {
  const needed = getOption(method, scope);
  // It has a page of its own, which caches and takes no query.
  const isJwks = method.name === 'GetJwks';
  const comment = commentOf(method);
  const needs = { none: 'no credential', any: 'a credential' }[needed] ?? `the scope \`${needed}\``;
  return {
    operationId: `${method.parent.name}_${method.name}${index === 0 ? '' : index + 1}`,
    tags: [method.parent.name],
    summary: comment.split(/(?<=\.) /)[0],
    description: `${comment} Needs ${needs}.`,
    security: needed === 'none' ? [] : [{ bearer: needed === 'any' ? [] : [needed] }],
    ...requestOf(method, binding, isJwks, schemas),
    responses: { ...successOf(method, binding, isJwks, schemas), ...failuresOf(needed) },
  };
}

function errorResponses(error: Schema): Schema {
  const response = (codes: [string, number][]): Schema => ({
    description: codes
      .map(([code, status]) => `\`${code}\` (${code === 'unimplemented' ? '405 or 415' : status})`)
      .join(', '),
    headers: headers('x-request-id', 'retry-after'),
    content: json(error),
  });
  const all = Object.entries(HTTP_STATUS);
  const listed = Object.keys(failuresOf('any'));
  return Object.fromEntries(
    listed.map((name) => [
      name,
      response(all.filter(([, status]) => name === (listed.includes(`${status}`) ? `${status}` : 'default'))),
    ]),
  );
}

/** Describes every REST route. The registry's descriptors must have their comments. */
export function openApiDocument(registry: Registry, version: string): Schema {
  const schemas = new Schemas();
  const services = [...registry].filter((desc) => desc.kind === 'service');
  const routed = services.filter(({ methods }) => methods.some((method) => bindingsOf(method).length > 0));
  const paths: Record<string, Schema> = {};
  for (const method of routed.flatMap(({ methods }) => methods)) {
    for (const [index, binding] of bindingsOf(method).entries())
      (paths[binding.path] ??= {})[binding.verb.toLowerCase()] = operationOf(method, binding, index, schemas);
  }
  paths[INTROSPECTION_PATH] = { post: introspectionOperation(headers('x-request-id', 'retry-after')) };
  const error = registry.getMessage(ErrorSchema.typeName) ?? ErrorSchema;
  const described = Object.entries(HEADERS).map(
    ([name, description]) => [name, { description, schema: { type: 'string' } }] as const,
  );
  const bearer =
    "A client's credential, or a JWT of the identity provider. A client certificate needs neither.";
  return {
    openapi: '3.1.0',
    info: { title: 'Keyturn', version, description: INTRODUCTION },
    servers: [{ url: '/' }],
    tags: routed.map((service) => ({ name: service.name, description: commentOf(service) })),
    paths,
    components: {
      securitySchemes: {
        bearer: { type: 'http', scheme: 'bearer', description: bearer },
        basic: {
          type: 'http',
          scheme: 'basic',
          description: 'Any name, with the credential as its password.',
        },
      },
      headers: Object.fromEntries(described),
      responses: errorResponses(schemas.message(error, 'out')),
      schemas: schemas.components,
    },
  };
}
