import type { Schema } from './schemas.js';

function text(description: string): Schema {
  return { type: 'string', description };
}

function answer(description: string, properties: Schema, headers: Schema): Schema {
  const schema = { type: 'object', properties, required: Object.keys(properties) };
  return { description, headers, content: { 'application/json': { schema } } };
}

/** RFC 7662 fixes its shape, so no proto describes it. */
export function introspectionOperation(headers: Schema): Schema {
  const summary = 'Verify as OAuth token introspection (RFC 7662).';
  const form = {
    type: 'object',
    properties: { token: text('The JWT.'), audience: text('If given, `aud` must hold it.') },
    required: ['token'],
  };
  const active = { type: 'boolean', description: 'Whether the JWT is valid.' };
  const error = {
    error: text("OAuth's name for it, such as `invalid_client`."),
    error_description: text('As `message`.'),
    code: text('As on other routes.'),
    message: text('The cause and the cure.'),
  };
  return {
    operationId: 'LedgerService_Introspect',
    tags: ['LedgerService'],
    summary,
    description: `${summary} Needs the scope \`verify\`.`,
    security: [{ bearer: ['verify'] }, { basic: ['verify'] }],
    parameters: [],
    requestBody: {
      description: 'The JWT to check.',
      required: true,
      content: { 'application/x-www-form-urlencoded': { schema: form } },
    },
    responses: {
      200: answer(
        '`active` and, for a valid JWT, its claims and `keyturn_key_set`: the set whose key signed it.',
        { active },
        headers,
      ),
      default: answer('The call failed, which says nothing of the JWT.', error, headers),
    },
  };
}
