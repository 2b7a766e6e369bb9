import { readFileSync } from 'node:fs';
import { unavailable } from '../../core/errors.js';
import type { Parts } from '../../rpcs/parts.js';
import { consolePages } from './console.js';
import { LIVENESS } from './public.js';
import { send } from '../http/exchange.js';
import type { Page, Pages } from '../http/site.js';

function statePages(parts: Parts): Pages {
  const readiness: Page = (_request, response) => {
    // What follows a problem's colon may tell of the set-up.
    const causes = parts.readiness.problems.map((problem) => problem.split(':')[0]);
    if (causes.length > 0) throw unavailable(`${causes.join('; ')}; GET /api/v1/admin/status says why`);
    send(response, 200, {}, '{"status":"ready"}');
  };
  const { registry } = parts.metrics;
  const metrics: Page = async (_request, response) => {
    send(response, 200, { 'content-type': registry.contentType }, await registry.metrics());
  };
  return [
    ['GET', '/readyz', readiness],
    ['GET', '/metrics', metrics],
  ];
}

export function probePages(parts: Parts): Pages {
  return [LIVENESS, ...statePages(parts)];
}

/** What the main listener serves beside the API and the public pages, without a credential. */
export function operatorPages(parts: Parts): Pages {
  const document = readFileSync(new URL('../rest/openapi/openapi.json', import.meta.url));
  const openApi: Page = (_request, response) => send(response, 200, {}, document);
  return [...statePages(parts), ...consolePages(), ['GET', '/openapi.json', openApi]];
}
