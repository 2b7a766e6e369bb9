import { create, type Message } from '@bufbuild/protobuf';
import { HTTP_STATUS, invalid, type ErrorCode, type KeyturnError } from '../../core/errors.js';
import type { JsonObject } from '../../core/json.js';
import { fold } from '../../core/jwt/names.js';
import { LedgerService, VerifyRequestSchema, type VerifyResponse } from '../../gen/keyturn/v1/ledger_pb.js';
import type { Decode, Gate, Rpc } from '../../admission/gate.js';
import { openCall, send } from '../http/exchange.js';
import type { Page } from '../http/site.js';

// Token introspection (RFC 7662): Verify, in the words of OAuth.

export const INTROSPECTION_PATH = '/api/v1/introspect';

const MOST_PARAMETERS = 100;
const OAUTH_ERRORS: Partial<Record<ErrorCode, string>> = {
  invalid_argument: 'invalid_request',
  unauthenticated: 'invalid_client',
  permission_denied: 'insufficient_scope',
  resource_exhausted: 'temporarily_unavailable',
  unavailable: 'temporarily_unavailable',
};

/** Some OAuth clients form-encode the password and some do not. No credential holds a % of its own. */
function basicPassword(authorization = ''): string | undefined {
  const encoded = /^basic +(\S+) *$/i.exec(authorization)?.[1];
  if (encoded === undefined) return undefined;
  const pair = Buffer.from(encoded, 'base64').toString();
  const password = pair.slice(pair.indexOf(':') + 1);
  return password.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

/** OAuth passes over parameters that it does not know, such as `token_type_hint`. */
function requestOf(body: Buffer): Message {
  const text = body.toString();
  if (text.split('&', MOST_PARAMETERS + 1).length > MOST_PARAMETERS)
    throw invalid(`the form has more than ${MOST_PARAMETERS} parameters`);
  const form = new URLSearchParams(text);
  const [token, audience] = ['token', 'audience'].map((name) => {
    const [value, second] = form.getAll(name);
    if (second !== undefined) throw invalid(`the parameter ${name} is given twice; send it once`);
    return value;
  });
  if (!token) throw invalid('the parameter token is missing; send the form token=JWT as the body');
  return create(VerifyRequestSchema, { token, audience: audience ?? '' });
}

/** Only a valid JWT has claims. None may stand in for Keyturn's own members, in any case of its letters. */
function answerOf({ valid, claims = {}, keySet = '' }: VerifyResponse): JsonObject {
  if (!valid) return { active: false };
  const own = { active: true, keyturn_key_set: keySet };
  const taken = Object.keys(own).map(fold);
  const others = Object.entries(claims).filter(([name]) => !taken.includes(fold(name)));
  return { ...own, ...Object.fromEntries(others) };
}

export function introspectionPage(gate: Gate, rpcs: Rpc[]): Page {
  const verify = rpcs.find(({ method }) => method === LedgerService.method.verify) as Rpc;
  return async (request, response) => {
    const password = basicPassword(request.headers.authorization);
    if (password !== undefined) request.headers.authorization = `Bearer ${password}`;
    const call = openCall(request, response, 'rest');
    const read: Decode = (body) => call.account.compute(() => requestOf(body));
    let answer;
    try {
      answer = (await gate.serve(verify, call, read)) as VerifyResponse;
    } catch (error) {
      const { code, message } = error as KeyturnError;
      const scheme = password === undefined ? 'Bearer' : 'Basic realm="keyturn"';
      const headers = { ...call.headers, ...(code === 'unauthenticated' && { 'www-authenticate': scheme }) };
      const body = { error: OAUTH_ERRORS[code] ?? 'server_error', error_description: message, code, message };
      send(response, HTTP_STATUS[code], headers, JSON.stringify(body));
      return;
    }
    const text = JSON.stringify(answerOf(answer));
    call.holdAnswer(text.length);
    send(response, 200, call.headers, text);
  };
}
