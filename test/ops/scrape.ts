import type { TestServer } from '../support/server.js';

/** Each series of /metrics by its name and labels, without the `keyturn_` prefix. */
export async function scrape({ url }: Pick<TestServer, 'url'>) {
  const text = await (await fetch(`${url}/metrics`)).text();
  const series = [...text.matchAll(/^keyturn_(\S+) (\S+)$/gm)];
  return Object.fromEntries(series.map(([, name, value]) => [name, Number(value)]));
}
