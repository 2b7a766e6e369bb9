import { readFileSync, readdirSync } from 'node:fs';
import { extname } from 'node:path';
import { send } from '../http/exchange.js';
import type { Page, Pages } from '../http/site.js';

const FILES = new URL('../../console/', import.meta.url);

const TYPES: Partial<Record<string, string>> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // With no policy allowed, no string can become markup or script.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const HEADERS = {
  'content-security-policy': POLICY.join('; '),
  'x-frame-options': 'DENY',
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
};

/** A route for each file, read once, so that no request's path ever reaches the file system. */
export function consolePages(): Pages {
  return readdirSync(FILES).flatMap((name): Pages => {
    const type = TYPES[extname(name)];
    if (!type) return [];
    const body = readFileSync(new URL(name, FILES));
    const page: Page = (_request, response) =>
      send(response, 200, { ...HEADERS, 'content-type': type }, body);
    return [['GET', name === 'index.html' ? '/console' : `/console/${name}`, page]];
  });
}
