import { KeyturnError } from '../../core/errors.js';
import type { Log } from '../../core/log.js';
import { quote } from '../../core/text.js';
import { sendError, type Request, type Response } from './exchange.js';
import { Router } from './routes.js';

/** It may throw a KeyturnError, which is sent as a REST error. */
export type Page = (
  request: Request,
  response: Response,
  variables: Record<string, string>,
  query: string,
) => Promise<void> | void;

export type Pages = [verb: string, path: string, page: Page][];

/** Serves RPCs under their own paths. */
interface RpcPaths {
  /** Undefined if the request is not for one. */
  handle(path: string, request: Request, response: Response): Promise<void> | undefined;
}

/** Hands each HTTP request to its page or RPC. Nothing that they throw gets past it. */
export class Site {
  private readonly router = new Router<Page>();
  /** By path and verb: the routes without variables, which spares the usual request a search. */
  private readonly exact = new Map<string, Map<string, Page>>();

  constructor(
    pages: Pages,
    private readonly log: Log,
    private readonly connect?: RpcPaths,
  ) {
    for (const [verb, path, page] of pages) {
      this.router.add(verb, path, page);
      if (!path.includes('{'))
        this.exact.set(path, (this.exact.get(path) ?? new Map<string, Page>()).set(verb, page));
    }
  }

  handle(request: Request, response: Response): void {
    try {
      void this.route(request, response)?.catch((error: unknown) => this.fail(response, error));
    } catch (error) {
      this.fail(response, error);
    }
  }

  private route(request: Request, response: Response): Promise<void> | undefined {
    const url = request.url ?? '';
    const mark = url.indexOf('?');
    const [target, query] = mark < 0 ? [url, ''] : [url.slice(0, mark), url.slice(mark + 1)];
    const verb = request.method === 'HEAD' ? 'GET' : (request.method ?? '');
    const usual = this.exact.get(target)?.get(verb);
    if (usual) return usual(request, response, {}, query) ?? undefined;

    // A proxy may send the whole URL.
    const path = target.replace(/^https?:\/\/[^/]*/i, '');
    const rpc = this.connect?.handle(path, request, response);
    if (rpc) return rpc;
    const matches = this.router.match(path);
    const match = matches.find((candidate) => candidate.verb === verb);
    if (match) return match.target(request, response, match.variables, query) ?? undefined;
    if (matches.length === 0)
      throw new KeyturnError('not_found', `there is nothing at ${quote(path)}; check the path`);
    const allow = [...new Set(matches.map((candidate) => candidate.verb))].join(', ');
    sendError(
      response,
      new KeyturnError('unimplemented', `this path takes ${allow}, not ${quote(verb)}`),
      { allow },
      405,
    );
    return undefined;
  }

  private fail(response: Response, cause: unknown): void {
    const expected = cause instanceof KeyturnError;
    if (!expected) this.log.error('request.failed', { error: cause instanceof Error ? cause.stack : cause });
    const error = expected ? cause : new KeyturnError('internal', 'Keyturn failed; its log says why');
    try {
      sendError(response, error, error.retryAfter ? { 'retry-after': String(error.retryAfter) } : {});
    } catch {
      // The answer was already under way.
      response.destroy();
    }
  }
}
