import { unavailable } from '../core/errors.js';
import type { Service } from '../service/service.js';
import { consolePages } from './console.js';
import { send } from './exchange.js';
import { openApiPage } from './openapi/page.js';
import type { Page, Pages } from './site.js';

/** What the main listener serves beside the API, without a credential. */
export function operatorPages(service: Service): Pages {
  const readiness: Page = (_request, response) => {
    // What follows a problem's colon may tell of the set-up.
    const causes = service.problems.map((problem) => problem.split(':')[0]);
    if (causes.length > 0) throw unavailable(`${causes.join('; ')}; GET /api/v1/admin/status says why`);
    send(response, 200, {}, '{"status":"ready"}');
  };
  const metrics: Page = async (_request, response) => {
    send(response, 200, { 'content-type': service.metrics.contentType }, await service.metrics.scrape());
  };
  return [
    ['GET', '/readyz', readiness],
    ['GET', '/metrics', metrics],
    ...consolePages(),
    ['GET', '/openapi.json', openApiPage()],
  ];
}
