import { create, toJson, type DescMessage, type Message } from '@bufbuild/protobuf';
import { invalid } from '../../core/errors.js';
import { isJsonObject, type JsonObject } from '../../core/json.js';
import { fieldNamed, isWellKnown, readFields } from '../wire/from-json.js';
import { replacerFor } from './jwk.js';
import { readQuery } from './query.js';
import type { Binding } from '../http/routes.js';

export interface RestRequest {
  variables: Record<string, string>;
  query: string;
  body: JsonObject;
}

type Fields = Record<string, unknown>;

/** What a PATCH body changes: its members, and of a nested message only the members given. */
function maskOf(schema: DescMessage, json: JsonObject): string[] {
  return Object.entries(json).flatMap(([name, value]) => {
    const nested = fieldNamed(schema, name)?.message;
    if (!nested || isWellKnown(nested) || !isJsonObject(value)) return name;
    return maskOf(nested, value).map((path) => `${name}.${path}`);
  });
}

function readBodyFields(schema: DescMessage, { verb, body }: Binding, json: JsonObject): Fields {
  const field = fieldNamed(schema, body);
  const resource = field?.message;
  if (!resource) return readFields(schema, json);
  // The body is a resource, but people put the request's own `reason` in it too.
  const { reason, ...members } = json;
  const fields = { [field.localName]: readFields(resource, members) };
  if (verb === 'PATCH' && Object.keys(members).length > 0)
    fields.updateMask = { paths: maskOf(resource, members) };
  return reason === undefined ? fields : { ...fields, ...readFields(schema, { reason }) };
}

/** Makes an RPC's request from the path, the query and the body. */
export function requestFromRest(
  schema: DescMessage,
  binding: Binding,
  { variables, query, body }: RestRequest,
): Message {
  const fields = readBodyFields(schema, binding, body);
  for (const source of [readQuery(schema, query), variables]) {
    for (const [name, value] of Object.entries(readFields(schema, source))) {
      if (fields[name] !== undefined && fields[name] !== value) {
        throw invalid(
          `${fieldNamed(schema, name)?.name ?? name} is given twice, with different values; send it once`,
        );
      }
      fields[name] = value;
    }
  }
  return create(schema, fields);
}

export function responseToRest(schema: DescMessage, message: Message): string {
  return JSON.stringify(
    toJson(schema, message, { useProtoFieldName: true, alwaysEmitImplicit: true }),
    replacerFor(schema),
  );
}
