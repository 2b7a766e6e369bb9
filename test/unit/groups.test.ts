import { expect, test } from 'vitest';
import { groupsIn } from '../../src/callers/jwts/groups.js';

const ZITADEL = 'urn:zitadel:iam:org:project:roles';

test.each<[string, object, string[]]>([
  ['groups', { groups: ['/security', 'help desk', 7, null, ['deep']] }, ['/security', 'help desk', '7']],
  ['groups', { groups: 'cn=admin,ou=help desk' }, ['cn=admin,ou=help desk']],
  ['scp', { scp: 'openid security' }, ['openid', 'security']],
  ['cognito:groups', { 'cognito:groups': ['security'] }, ['security']],
  ['https://example.com/roles', { 'https://example.com/roles': ['security'] }, ['security']],
  ['https://example.com/app.roles', { 'https://example.com/app': { roles: ['security'] } }, ['security']],
  ['resource_access.my.app.roles', { resource_access: { my: {}, 'my.app': { roles: ['a'] } } }, ['a']],
  [
    'roles',
    { roles: [{ value: 'a', display: 'b', name: 'c' }, { name: 'd' }, { display: 'e' }] },
    ['a', 'd'],
  ],
  [ZITADEL, { [ZITADEL]: { security: { 1234: 'example.com' }, none: {}, off: false } }, ['security']],
  [ZITADEL, { [ZITADEL]: [{ security: { 1234: 'example.com' } }] }, ['security']],
  ['constructor.name', {}, []],
])('%s of %j names %j', (path, claims, groups) => {
  expect(groupsIn(claims, path)).toEqual(groups);
});
