import type { DescMessage } from '@bufbuild/protobuf';
import { invalid } from '../../core/errors.js';
import type { Json, JsonObject } from '../../core/json.js';
import { quote } from '../../core/text.js';
import { OrderSchema, PaginationSchema } from '../../gen/keyturn/v1/common_pb.js';
import { fieldNamed, isWellKnown } from '../wire/from-json.js';
import { percentDecode } from '../http/routes.js';

function isGroup(schema: DescMessage | undefined): schema is DescMessage {
  return schema !== undefined && !isWellKnown(schema);
}

/** The query parameters that a request takes, for error messages. */
function parametersOf(schema: DescMessage): string[] {
  return schema.fields.flatMap(({ name, message }) => {
    if (message === OrderSchema) return `${name}[FIELD]`;
    return isGroup(message) ? message.fields.map((member) => `${name}[${member.name}]`) : name;
  });
}

/** Reads `field=…`, `group[member]=…` and `order[field]=…` into the request's JSON form. */
export function readQuery(schema: DescMessage, query: string): JsonObject {
  const json: JsonObject = {};
  for (const pair of query.split('&').filter(Boolean)) {
    const [name = '', ...rest] = pair.replaceAll('+', ' ').split('=');
    const [parameter, value] = [percentDecode('the query', name), percentDecode('the query', rest.join('='))];
    const bare = fieldNamed(PaginationSchema, parameter) ? `pagination[${parameter}]` : parameter;
    const [, outer = '', inner] = /^(\w+)(?:\[([^[\]]*)\])?$/.exec(bare) ?? [];
    const field = fieldNamed(schema, outer);

    if (field?.message === OrderSchema && inner !== undefined) {
      ((json[field.name] ??= []) as Json[]).push({ field: inner, direction: value });
      continue;
    }
    const grouped = isGroup(field?.message);
    const leaf = grouped ? fieldNamed(field.message, inner ?? '') : field;
    if (!field || !leaf || field.fieldKind === 'list' || grouped !== (inner !== undefined)) {
      const known = parametersOf(schema).join(', ') || 'none';
      throw invalid(`the query parameter ${quote(parameter)} is unknown; the parameters are: ${known}`);
    }
    const parent = grouped ? ((json[field.name] ??= {}) as JsonObject) : json;
    if (leaf.name in parent)
      throw invalid(`the query parameter ${quote(parameter)} is given twice; send it once`);
    parent[leaf.name] = value;
  }
  return json;
}
