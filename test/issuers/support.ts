import { expect } from 'vitest';
import type { TestServer } from '../support/server.js';

/** Text and bytes go as they are, anything else as JSON. */
export function segment(value: unknown) {
  const isRaw = typeof value === 'string' || value instanceof Uint8Array;
  return Buffer.from(isRaw ? (value as string) : JSON.stringify(value)).toString('base64url');
}

export const inputOf = (header: unknown, payload: unknown) => `${segment(header)}.${segment(payload)}`;
export const inSeconds = (seconds: number) => Math.floor(Date.now() / 1000) + seconds;

/** The answer's body: `{signature, kid}` or `{code, message}`. */
export async function signJws(server: TestServer, request: object, credential = server.credential) {
  return (await server.rest('POST', '/api/v1/sign-jws', request, { credential })).body;
}

export const refusal = (code: string, message: string) => ({
  code,
  message: expect.stringContaining(message),
});
