import type { Caller, Page, Status } from '../api/resources.js';
import { MAX_PER_PAGE } from '../core/limits.js';

const READ_TIMEOUT_MS = 15_000;
/** A token may take minutes over a large RSA key. */
const CHANGE_TIMEOUT_MS = 300_000;

type Query = Record<string, string | number>;

export class ApiError extends Error {
  /** `status` is absent if Keyturn's answer did not arrive, so that nobody knows what it did. */
  constructor(
    message: string,
    readonly status?: number,
  ) {
    super(message);
  }
}

/** Keyturn's REST API, called with one credential. */
export class Api {
  private clockOffset = 0;

  constructor(private readonly credential: string) {}

  /** The server's time as of the last `status`: keys live by that clock, whatever the browser's says. */
  now(): number {
    return Date.now() + this.clockOffset;
  }

  async whoAmI(): Promise<Caller> {
    return (await this.call('whoami')).body as Caller;
  }

  async status(): Promise<Status> {
    const status = await this.get<Status>('status');
    this.clockOffset = Date.parse(status.now) - Date.now();
    return status;
  }

  async get<Answer>(path: string, query: Query = {}): Promise<Answer> {
    const given = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
    return (await this.call(`admin/${path}?${new URLSearchParams(given).toString()}`)).body as Answer;
  }

  /** The entries of every page. */
  async all<Entry>(path: string, query: Query): Promise<Entry[]> {
    const entries: Entry[] = [];
    for (let page = 1; ; page++) {
      const { data, meta } = await this.get<Page<Entry>>(path, { ...query, page, per_page: MAX_PER_PAGE });
      entries.push(...data);
      if (page >= meta.last_page) return entries;
    }
  }

  async post(path: string, request: object): Promise<{ body: unknown; warning: string | undefined }> {
    const { body, headers } = await this.call(`admin/${path}`, request);
    return { body, warning: headers.get('keyturn-warning') ?? undefined };
  }

  private async call(path: string, request?: object): Promise<{ body: unknown; headers: Headers }> {
    let response: Response | undefined;
    let body: unknown;
    try {
      response = await fetch(`/api/v1/${path}`, {
        headers: { authorization: `Bearer ${this.credential}`, 'content-type': 'application/json' },
        cache: 'no-store',
        redirect: 'error',
        signal: AbortSignal.timeout(request ? CHANGE_TIMEOUT_MS : READ_TIMEOUT_MS),
        ...(request && { method: 'POST', body: JSON.stringify(request) }),
      });
      body = response.status === 204 ? {} : await response.json();
    } catch {
      throw new ApiError(
        response
          ? `The answer (HTTP ${response.status}) is not Keyturn’s. Check the proxy in front of it.`
          : 'Keyturn does not answer. Check that it runs, and your connection.',
      );
    }
    if (response.ok) return { body, headers: response.headers };
    const { message = `HTTP ${response.status}` } = body as { message?: string };
    throw new ApiError(`Keyturn says: ${message}.`, response.status);
  }
}
