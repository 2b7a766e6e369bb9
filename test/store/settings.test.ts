import { expect, test } from 'vitest';
import { readSettings } from '../../src/store/postgres/settings.js';
import { isUrl } from '../../src/store/postgres/url.js';
import { saved } from '../support/cleanup.js';

// These are only parsed: nothing connects.

const read = (location: string, env = {}) => readSettings(location, { USER: 'me', ...env });

test.each([
  ['mysql://u:hunter2@db/k', /must start with postgres:/],
  ['postgres:/u:hunter2@db/k', /must start with postgres:/],
  ['"postgres://u:hunter2@db/k"', /must start with postgres:/],
  ['u:hunter2/x@db/k', /must start with postgres:/],
  ['host=db password=a hunter2', /must start with postgres:/],
  ['host=db password=a hunter2=b', /has a parameter that/],
  ['db.example.com:6000/keyturn', /must start with postgres:/],
  [':memory:', /with \.\//],
  ['postgres://u:hunter2@db:99999/k', /check its port/],
  ['postgres://u:hunter2/k', /check its port/],
  ['postgres://u:hunter2@db/k?port=x', /value of port/],
  ['postgres://u:hunter2@db/k?port=99999', /has a port/],
  ['postgres://u:hunter2@a,b,c/k?port=1,2', /one port for each/],
  ['postgres://u:1/hunter2@db/k', /percent-encode/],
  ['postgres://u:1#hunter2@db/k', /percent-encode/],
  ['postgres://u:hunter2%ff@db/k', /percent-encode/],
  ['postgres://db/k;password=hunter2', /malformed/],
  ['postgres://db/k?sslmode=require?password=hunter2', /malformed/],
  ['postgres://u:1?hunter2=x@db/k', /has a parameter that/],
  ['postgres://db/k?password=a&hunter2', /has a parameter that/],
  ['postgres://u:hunter2@db/k?ssl-mode=require', /parameter \("ssl-mode"\)/],
  ['postgres://u:hunter2@db/k?constructor=x', /parameter \("constructor"\)/],
  ['postgres://u:hunter2@db/k?sslmode=on', /sslmode \("on"\)/],
  ['postgres://u:hunter2@db/k?sslmode=', /sslmode \(""\)/],
  ["host=db password=hunter2 sslmode=''", /value of sslmode/],
  ['postgres://u:hunter2@db/k?sslmode=require&channel_binding=', /value of channel_binding/],
  ['postgres://u:hunter2@db/k?target_session_attrs=standby', /not one of read-write, primary/],
  ['postgres://u:hunter2@db/k?gssencmode=require', /gssencmode/],
  ['postgres://u:hunter2@db/k?require_auth=md5,!none', /require_auth/],
  ['postgres://u:hunter2@db/k?sslmode=disable&channel_binding=require', /contradicts/],
  ['postgres://u:hunter2@db/k?sslmode=no-verify&sslrootcert=system', /contradicts/],
  ['postgres://u:hunter2@/k', /names no host/],
])('%s is refused, without its password', (location, message) => {
  expect(isUrl(location)).toBe(true);
  expect(() => read(location)).toThrow(message);
  expect(() => read(location)).not.toThrow(/hunter2/);
});

test.each([
  ['postgresql://u:p@ss@[::1]:6000/k', 'postgres://u:***@[::1]:6000/k'],
  ['postgres://db/k?user=u&password=hunter2&port=6000', 'postgres://u:***@db:6000/k'],
  ['postgres://u:hunter2@/k?host=/run/db', 'postgres://u:***@/run/db:5432/k'],
  ['postgres://%2Frun%2Fdb/a%20b', 'postgres://me@/run/db:5432/a b'],
  ['postgres://a:1,[::1],c:3/k?target_session_attrs=read-write', 'postgres://me@a:1,[::1]:5432,c:3/k'],
  ['postgres:///?host=a,b&port=7&dbname=k&sslpassword=hunter2', 'postgres://me@a:7,b:7/k'],
  ["host=db port = 7 user=u password='it\\'s a b' sslmode=require", 'postgres://u:***@db:7/u'],
  [
    'postgres://u.ref:x@db:6543/k?sslmode=require&supa=base-pooler.x&pgbouncer=true',
    'postgres://u.ref:***@db:6543/k',
  ],
])('%s is %s', (location, name) => expect(read(location).name).toBe(name));

test('the location comes before its service, and that before the variables', () => {
  const PGSERVICEFILE = saved(
    '\ufeff[other]\r\nuser=no\r\n[mine]\r\n# a note\r\nhost=listed\r\nport=2\r\n[last]\r\nuser=no',
  );
  const env = { PGSERVICEFILE, PGHOST: 'variable', PGPORT: '3', PGUSER: 'u', PGDATABASE: 'k', PGAPPNAME: '' };
  expect(read('postgres://', env).name).toBe('postgres://u@variable:3/k');
  expect(read('postgres://?service=mine', env).name).toBe('postgres://u@listed:2/k');
  expect(read('postgres://own', { ...env, PGSERVICE: 'mine' }).name).toBe('postgres://u@own:2/k');
  expect(() => read('service=none', env)).toThrow(/service "none" is in neither/);
  expect(() => read('postgres://db', { PGSSLMODE: 'on' })).toThrow(
    /^PGSSLMODE has a value of sslmode \("on"\)/,
  );
  expect(read('postgres://db?sslmode=require', { PGSSLMODE: 'on' }).given.sslmode).toBe('require');
});

const IN_CLEAR = { PGSERVICE: 'psql', PGSERVICEFILE: saved('[psql]\nsslmode=disable') };

test.each([
  ['', {}, 'clear,full'],
  ['', { PGSSLROOTCERT: 'ca' }, 'full,clear'],
  ['sslmode=allow', {}, 'clear,full'],
  ['sslmode=disable&sslrootcert=ca', {}, 'clear'],
  ['sslmode=prefer', {}, 'full'],
  ['sslmode=require', {}, 'full'],
  ['sslmode=require&sslrootcert=ca', {}, 'full'],
  ['', { PGSSLMODE: 'require', PGSSLROOTCERT: 'ca' }, 'full'],
  ['ssl=true', {}, 'full'],
  ['', { PGREQUIRESSL: '1' }, 'full'],
  ['sslmode=verify-ca', {}, 'full'],
  ['sslmode=verify-ca&sslrootcert=system', {}, 'full'],
  ['sslmode=verify-ca&sslrootcert=ca', {}, 'chain'],
  ['sslrootcert=ca', { PGSSLMODE: 'verify-ca' }, 'chain'],
  ['sslrootcert=ca', { PGSSLMODE: 'disable' }, 'full'],
  ['', { ...IN_CLEAR, PGSSLMODE: 'verify-full' }, 'full'],
  ['sslrootcert=ca', { ...IN_CLEAR, PGSSLMODE: 'verify-ca' }, 'chain'],
  ['service=psql', { ...IN_CLEAR, PGSSLMODE: 'verify-full' }, 'clear'],
  ['', IN_CLEAR, 'clear'],
  ['sslcert=own', { PGSSLMODE: 'no-verify' }, 'full'],
  ['sslcrl=list', {}, 'full'],
  ['ssl_min_protocol_version=TLSv1.3', {}, 'full'],
  ['sslrootcert=', { PGSSLMODE: '' }, 'clear,full'],
  ['', { PGSSLROOTCERT: 'system' }, 'full'],
  ['channel_binding=require', {}, 'full'],
  ['sslnegotiation=direct', {}, 'full'],
  ['sslmode=no-verify', {}, 'unverified'],
  ['sslmode=require&host=/run/db', {}, 'clear'],
])('?%s with %j connects as %s', (query, env, security) => {
  expect(read(`postgres://db/k?${query}`, env).servers[0]!.security.join()).toBe(security);
});
