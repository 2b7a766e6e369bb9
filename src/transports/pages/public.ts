import type { OutgoingHttpHeaders } from 'node:http';
import { notFound } from '../../core/errors.js';
import { discoveredJwksUri } from '../../core/keys/discovery.js';
import { DEFAULT_SET } from '../../core/keys/settings.js';
import { memoize } from '../../core/memoize.js';
import { quote } from '../../core/text.js';
import { SigningKeyService } from '../../gen/keyturn/v1/signing_key_pb.js';
import type { Mirror } from '../../state/mirror.js';
import type { SetView } from '../../state/set-view.js';
import { JSON_TYPE, finish, send } from '../http/exchange.js';
import { bindingsOf } from '../http/routes.js';
import type { Page, Pages } from '../http/site.js';

export const GET_JWKS = SigningKeyService.method.getJwks;

const ANY_ORIGIN = { 'access-control-allow-origin': '*' };
const PREFLIGHT = {
  ...ANY_ORIGIN,
  'access-control-allow-methods': 'GET, HEAD',
  'access-control-allow-headers': '*',
  'access-control-max-age': '86400',
};

function cacheHeaders({ set, published }: SetView): OutgoingHttpHeaders {
  // A set's first key may sign at once, so an empty JWKS must not be kept.
  const lifetime = published.length > 0 ? `public, max-age=${set.settings.jwksMaxAge}` : 'no-cache';
  return { 'cache-control': lifetime, ...ANY_ORIGIN };
}

export const LIVENESS: Pages[number] = [
  'GET',
  '/healthz',
  (_request, response) => send(response, 200, {}, '{"status":"alive"}'),
];

function matches(ifNoneMatch: string | undefined, etag: string): boolean {
  return ifNoneMatch !== undefined && (ifNoneMatch.trim() === '*' || ifNoneMatch.includes(etag));
}

const jwksHeaders = memoize((view: SetView): Record<200 | 304, OutgoingHttpHeaders> => {
  const { body, etag } = view.jwks;
  const common = { ...cacheHeaders(view), etag, 'access-control-expose-headers': 'etag' };
  return { 304: common, 200: { ...common, 'content-type': JSON_TYPE, 'content-length': body.length } };
});

function jwksPage(mirror: Mirror): Page {
  return (request, response, variables) => {
    const view = mirror.noteServed(variables.key_set ?? DEFAULT_SET);
    const { body, etag } = view.jwks;
    const status = matches(request.headers['if-none-match'], etag) ? 304 : 200;
    const usual = jwksHeaders(view)[status];
    // Another replica's JWKS may be newer by now, so a cache must not hold on to this one.
    const headers = mirror.problem ? { ...usual, 'cache-control': 'no-cache' } : usual;
    finish(response, status, headers, status === 200 ? body : undefined);
  };
}

function discoveryPage(mirror: Mirror): Page {
  return (_request, response, variables) => {
    const view = mirror.get(variables.key_set ?? DEFAULT_SET);
    const { name, settings } = view.set;
    // Never from the Host header, which a stranger could plant in a shared cache.
    const jwksUri = discoveredJwksUri(settings);
    if (jwksUri === undefined) {
      throw notFound(`key set ${quote(name)} has no discovery document; give it a URL as issuer`);
    }
    const document = {
      issuer: settings.issuer,
      jwks_uri: jwksUri,
      response_types_supported: ['id_token'],
      subject_types_supported: ['public'],
      id_token_signing_alg_values_supported: [
        ...new Set([...view.published.map(({ algorithm }) => algorithm), settings.algorithm]),
      ],
    };
    send(response, 200, cacheHeaders(view), JSON.stringify(document));
  };
}

/** What may face the internet. */
export function publicPages(mirror: Mirror): Pages {
  const [jwks, discovery] = [jwksPage(mirror), discoveryPage(mirror)];
  const preflight: Page = (_request, response) => finish(response, 204, PREFLIGHT);
  const documents = bindingsOf(GET_JWKS).flatMap(({ path }): Pages => [
    ['GET', path, jwks],
    ['GET', path.replace('jwks.json', 'openid-configuration'), discovery],
  ]);
  return [
    ...documents,
    ...documents.map(([, path]): Pages[number] => ['OPTIONS', path, preflight]),
    LIVENESS,
  ];
}
