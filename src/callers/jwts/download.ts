import { once } from 'node:events';
import { get as getPlain, type IncomingMessage } from 'node:http';
import { get as getSecure } from 'node:https';
import { pipeline, type Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf, systemCodeOf } from '../../core/errors.js';
import { decodeText } from '../../core/text.js';

/** Where an issuer's JWKS is. The files are read for each download, as a platform renews them. */
export interface JwksSource {
  url: URL;
  /** PEM CAs, trusted in place of the usual ones. */
  ca?: (() => string) | undefined;
  bearer?: (() => Promise<string>) | undefined;
}

const TIMEOUT_MS = 5000;
const LARGEST_BYTES = 1024 * 1024;

/** An object store sends a file as it was stored, whatever was asked for. */
function unpacked(response: IncomingMessage): Readable {
  const packed = /^(x-)?gzip$/i.test(response.headers['content-encoding'] ?? '');
  return packed ? pipeline(response, createGunzip(), () => undefined) : response;
}

async function bodyOf(response: IncomingMessage): Promise<Buffer> {
  // A redirect too, which could lead the bearer token elsewhere.
  if (response.statusCode !== 200) throw new Error(`it answered ${String(response.statusCode)}`);
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of unpacked(response) as AsyncIterable<Buffer>) {
    if ((size += chunk.length) > LARGEST_BYTES) throw new Error('it is larger than 1 MiB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** A failure's message is fit for a stranger. Its cause may name a file or an inner address. */
export async function download({ url, ca, bearer }: JwksSource): Promise<string> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const headers = { accept: 'application/jwk-set+json, application/json', 'user-agent': 'keyturn' };
  let request;
  try {
    const authorization = bearer && { authorization: `Bearer ${await bearer()}` };
    const options = { signal, ca: ca?.(), headers: { ...headers, ...authorization } };
    request = (url.protocol === 'https:' ? getSecure : getPlain)(url, options).on('error', () => undefined);
  } catch (cause) {
    throw new Error('its CA or token file cannot be used', { cause });
  }
  try {
    const [response] = (await once(request, 'response', { signal })) as [IncomingMessage];
    return decodeText('it', await bodyOf(response));
  } catch (cause) {
    const late = signal.aborted && `no whole answer in ${TIMEOUT_MS / 1000}s`;
    throw new Error(late || (systemCodeOf(cause) ?? messageOf(cause)), { cause });
  } finally {
    request.destroy();
  }
}
