import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';
import imports from './scripts/import-rules.js';

/** The server's folders, from the ground up. Each may import those on the lines above it. */
const LEVELS = [
  ['core', 'gen'],
  ['threads'],
  ['api', 'hsm', 'store'],
  ['state'],
  ['operations'],
  ['callers'],
  ['admission'],
  ['keys', 'ledger'],
  ['signing'],
  ['rpcs'],
  ['transports/net'],
  ['transports/wire'],
  ['transports/standard'],
  ['transports/http'],
  ['transports/connect', 'transports/grpc', 'transports/rest', 'transports/kubernetes'],
  ['transports/pages'],
  ['server'],
  ['cli'],
];

const MAY_IMPORT = {
  ...Object.fromEntries(
    LEVELS.flatMap((level, index) => level.map((folder) => [folder, LEVELS.slice(0, index).flat()])),
  ),
  // These run in other processes.
  'hsm/host': ['hsm', 'core'],
  client: ['core', 'gen'],
  'oidc-provider': ['client'],
  console: ['api', 'core'],
};

/** Native addons, and the one place that may load each. */
const ADDONS = { 'graphene-pk11': 'hsm/host', pkcs11js: 'hsm/host', 'better-sqlite3': 'store' };

function packageRules(folder) {
  const patterns = folder === 'core' ? [{ regex: '^node:', message: 'src/core does no I/O.' }] : [];
  const paths = Object.entries(ADDONS)
    .filter(([, home]) => home !== folder)
    .map(([name, home]) => ({ name, message: `Only src/${home} loads this addon.` }));
  return { files: [`src/${folder}/**`], rules: { 'no-restricted-imports': ['error', { patterns, paths }] } };
}

export default defineConfig(
  { ignores: ['dist', 'src/gen', '.cache', '.keyturn'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { imports },
    rules: {
      'imports/no-circle': 'error',
      'imports/no-upward': ['error', MAY_IMPORT],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  { rules: { '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }] } },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  Object.keys(MAY_IMPORT).map(packageRules),
);
