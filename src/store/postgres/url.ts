import { ConfigError } from '../../core/errors.js';

const EXAMPLE = 'postgres://keyturn@db.example.com:5432/keyturn?sslmode=verify-full';
const URL_PARTS = /^postgres(?:ql)?:\/\/(?:([^/?]*)@)?([^/?]*)(?:\/([^?@]*))?(?:\?(.*))?$/i;
const HOST_AND_PORT = /^(?:\[([^\]]*)\]|([^:[\]]*))(?::(\d*))?$/;
const KEYWORD = /(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)+))(?:\s+|$)/gy;

export type Pairs = [name: string, value: string][];

/** Whether the location was meant for a server, however badly it came out. Such a one is never taken for a file. */
export function isUrl(location: string): boolean {
  return /[:=]/.test(location) && !/^\.{0,2}\/(?!\/)/.test(location);
}

/** No message repeats the text: in a mistyped URL the password may be anywhere. */
export function refuseUrl(problem: string): ConfigError {
  return new ConfigError(`the database URL ${problem}; write it like ${EXAMPLE}`);
}

/** Not by the URL class, which takes neither several hosts nor a user without one. */
function fromUrl(text: string): Pairs | undefined {
  const [matched, login = '', hosts = '', dbname = '', query = ''] = URL_PARTS.exec(text) ?? [];
  const servers = hosts.split(',').map((server) => HOST_AND_PORT.exec(server));
  const usable = servers.every((server) => server && Number(server[3] ?? 0) < 65_536);
  if (!matched || !usable || /#|([^?&]|\?.*\?)(?<!ssl)password=/i.test(text)) return undefined;
  const [user = '', ...password] = login.split(':');
  const parts = {
    user,
    password: password.join(':'),
    host: servers.map((server) => server?.[1] ?? server?.[2]).join(),
    port: servers.some((server) => server?.[3]) ? servers.map((server) => server?.[3]).join() : '',
    dbname,
  };
  try {
    decodeURIComponent(text);
  } catch {
    return undefined;
  }
  const named: Pairs = Object.entries(parts).map(([name, value]) => [name, decodeURIComponent(value)]);
  return [...named, ...new URLSearchParams(query)];
}

function fromKeywords(text: string): Pairs | undefined {
  const found = [...text.matchAll(KEYWORD)];
  if (found.map(([whole]) => whole).join('') !== text) return undefined;
  return found.map(([, name = '', quoted, bare = '']) => [name, (quoted ?? bare).replace(/\\(.)/g, '$1')]);
}

/** The parameters of a connection string in either of libpq's forms, in their order. */
export function parseUrl(location: string): Pairs {
  const text = location.trim();
  if (/^postgres(ql)?:\/\//i.test(text)) {
    const pairs = fromUrl(text);
    if (pairs) return pairs;
    throw refuseUrl(
      'is malformed: check its port, and percent-encode any of @ : / ? # % & = in the password',
    );
  }
  const pairs = fromKeywords(text);
  if (pairs) return pairs;
  throw refuseUrl(
    "must start with postgres://, or be words like host=db password='a b' " +
      '(a SQLite file with : or = in its name starts with ./)',
  );
}
