import { readFileSync } from 'node:fs';
import { send } from '../../http/exchange.js';
import type { Page } from '../../http/site.js';

export const OPENAPI_FILE = new URL('openapi.json', import.meta.url);

export function openApiPage(): Page {
  const document = readFileSync(OPENAPI_FILE);
  return (_request, response) => send(response, 200, {}, document);
}
