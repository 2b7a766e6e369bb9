import type { Jwk, Page, Status } from '../../api/resources.js';
import { isJsonObject, type JsonObject } from '../../core/json.js';
import { MAX_PER_PAGE, MAX_REQUEST_BYTES } from '../../core/limits.js';
import { ExitError, usage } from '../exit.js';
import { warn } from '../terminal.js';
import type { Connection, Credential } from './connection.js';
import { sendRequest, type HttpAnswer, type HttpRequest } from './http.js';

export type Query = Record<string, string | number | undefined>;

export interface Answer<Body> {
  body: Body;
  /** As it arrived. */
  text: string;
}

/** The server has said no. */
export class Refusal extends ExitError {
  constructor(
    readonly code: string,
    message: string,
    { headers }: HttpAnswer,
  ) {
    super(code === 'unavailable' || 'retry-after' in headers ? 'unavailable' : 'failure', message);
  }
}

export function adminPath(...segments: string[]): string {
  return `/api/v1/admin/${segments.map(encodeURIComponent).join('/')}`;
}

function withQuery(path: string, query: Query): string {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    value === undefined ? [] : `${encodeURIComponent(name)}=${encodeURIComponent(value)}`,
  );
  return pairs.length > 0 ? `${path}?${pairs.join('&')}` : path;
}

function objectIn({ status, text }: HttpAnswer): JsonObject | undefined {
  try {
    const json: unknown = status === 204 ? {} : JSON.parse(text);
    return isJsonObject(json) ? json : undefined;
  } catch {
    return undefined;
  }
}

/** A wrong port or a catch-all proxy may answer 200 to anything, and nothing has been done then. */
function isSuccess(
  { method, path }: HttpRequest,
  { status, headers }: HttpAnswer,
  json: JsonObject,
): boolean {
  if (method === 'DELETE' || (method === 'POST' && path.endsWith('/activate'))) return status === 204;
  // Without a count its answer is empty, and has a warning.
  if (path.endsWith('/jwts/revoke'))
    return status === 200 && ('revoked' in json || 'keyturn-warning' in headers);
  return (
    status < 300 &&
    ['created_at', 'meta', 'keys', 'token', 'csr_pem', 'kid', 'problems', 'valid'].some(
      (name) => name in json,
    )
  );
}

/** The REST API. */
export class Api {
  private readonly warned = new Set<string>();

  constructor(readonly connection: Connection) {}

  async call<Body>(method: string, path: string, body?: object, query: Query = {}): Promise<Answer<Body>> {
    return this.send(method, withQuery(path, query), body, await this.connection.credential());
  }

  get<Body>(path: string, query?: Query): Promise<Answer<Body>> {
    return this.call('GET', path, undefined, query);
  }

  /** The entries of every page. */
  async all<Item>(path: string, query: Query = {}): Promise<Item[]> {
    const items: Item[] = [];
    for (let page = 1; ; page++) {
      const { data, meta } = (await this.get<Page<Item>>(path, { ...query, page, per_page: MAX_PER_PAGE }))
        .body;
      items.push(...data);
      if (!(page < meta.last_page)) return items;
    }
  }

  /** Sends no credential. */
  jwks(keySet: string | undefined): Promise<Answer<{ keys: Jwk[] }>> {
    const prefix = keySet === undefined ? '' : `/sets/${encodeURIComponent(keySet)}`;
    return this.send('GET', `${prefix}/.well-known/jwks.json`, undefined, undefined);
  }

  /** By the server's clock, which is the one that keys follow. */
  async now(): Promise<number> {
    return Date.parse((await this.get<Status>(adminPath('status'))).body.now);
  }

  private async send<Body>(
    method: string,
    path: string,
    body: object | undefined,
    credential: Credential | undefined,
  ): Promise<Answer<Body>> {
    const headers = {
      ...(credential && { authorization: `Bearer ${credential.secret}` }),
      ...(body && { 'content-type': 'application/json' }),
    };
    const request = { method, path, headers, body: body && JSON.stringify(body) };
    // The server would close the connection before the body is sent, and its refusal would be lost.
    if (Buffer.byteLength(request.body ?? '') > MAX_REQUEST_BYTES)
      throw usage('the request is larger than 4 MiB');
    const answer = await sendRequest(this.connection, request);
    const warnings = answer.headers['keyturn-warning'] ?? [];
    for (const warning of [warnings].flat().flatMap((joined) => joined.split(' | '))) {
      if (!this.warned.has(warning)) warn(warning);
      this.warned.add(warning);
    }
    const json = objectIn(answer);
    if (json && isSuccess(request, answer, json)) return { body: json as Body, text: answer.text };
    if (typeof json?.code === 'string' && typeof json.message === 'string') {
      throw new Refusal(json.code, this.explain(json.code, json.message, credential), answer);
    }
    throw new ExitError(
      answer.status >= 500 ? 'unavailable' : 'failure',
      `${this.connection.name} answered HTTP ${answer.status}, but not as Keyturn does; check --url or KEYTURN_URL`,
    );
  }

  private explain(code: string, message: string, credential: Credential | undefined): string {
    if (code !== 'unauthenticated' && code !== 'permission_denied') return message;
    if (credential) return `${message} (the credential was read from ${credential.source})`;
    if (this.connection.options.cert) return `${message} (only --client-cert was sent)`;
    return `${this.connection.name} wants a credential; set KEYTURN_TOKEN, or pass --token-file`;
  }
}
