import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import { text } from 'node:stream/consumers';
import { formatDuration } from '../../core/duration.js';
import { messageOf, systemCodeOf } from '../../core/errors.js';
import { ExitError } from '../exit.js';
import type { Connection } from './connection.js';

export interface HttpRequest {
  method: string;
  path: string;
  headers: OutgoingHttpHeaders;
  body: string | undefined;
}

export interface HttpAnswer {
  status: number;
  headers: IncomingHttpHeaders;
  text: string;
}

const CONNECT_MS = 10_000;

/** By Node's error code. The first that fits counts. */
const EXPLANATIONS: [RegExp, string][] = [
  [/^(ECONNREFUSED|ENOENT)$/, 'nothing listens there; start the server, or set --url or KEYTURN_URL'],
  [/^(ENOTFOUND|EAI_AGAIN)$/, 'its name does not resolve; check --url or KEYTURN_URL'],
  [/CERTIFICATE_REQUIRED/, 'it wants a client certificate; pass --client-cert and --client-key'],
  [/SELF_SIGNED|UNABLE_TO_(VERIFY|GET_ISSUER)/, 'its certificate is not trusted; pass its CA with --ca-cert'],
  [/^EPROTO$|WRONG_VERSION/, 'the TLS handshake failed; if the server has no TLS, use http://'],
  [/^HPE_/, "it does not speak HTTP/1.1; use the server's --listen address, not its --grpc-listen"],
  [
    /^(ECONNRESET|EPIPE)$/,
    'it closed the connection; check http:// against https://, and any client certificate',
  ],
];

function explain(error: unknown): string {
  const code = systemCodeOf(error) ?? '';
  return EXPLANATIONS.find(([pattern]) => pattern.test(code))?.[1] ?? messageOf(error);
}

/** One request on a connection of its own. It is never repeated and follows no redirect. */
export async function sendRequest(
  { name, options, timeout }: Connection,
  { method, path, headers, body }: HttpRequest,
): Promise<HttpAnswer> {
  const isTls = options.protocol === 'https:';
  const { request } = await (isTls ? import('node:https') : import('node:http'));
  const outgoing = request({ ...options, method, path: options.path + path, headers, agent: false });
  let [connected, late] = [false, ''];
  const giveUp = (what: string, wait: number): NodeJS.Timeout =>
    setTimeout(
      () => outgoing.destroy(new Error((late = `${what} within ${formatDuration(wait / 1000)}`))),
      wait,
    );
  const timers = [giveUp('no connection', CONNECT_MS), giveUp('no answer', timeout)];
  // An error after the headers also ends the answer's stream, which reports it.
  outgoing.on('error', () => undefined);
  outgoing.on('socket', (socket) =>
    socket.once(isTls ? 'secureConnect' : 'connect', () => {
      connected = true;
      clearTimeout(timers[0]);
    }),
  );
  try {
    const [incoming] = (await once(outgoing.end(body), 'response')) as [IncomingMessage];
    return { status: incoming.statusCode ?? 0, headers: incoming.headers, text: await text(incoming) };
  } catch (error) {
    const doubt = connected && method !== 'GET' ? '. The call may have taken effect all the same' : '';
    throw new ExitError('unavailable', `cannot reach Keyturn at ${name}: ${late || explain(error)}${doubt}`);
  } finally {
    timers.forEach(clearTimeout);
  }
}
