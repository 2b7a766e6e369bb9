import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

/** Imports run one way: each layer, and those below it that it may use. */
const LAYERS = {
  cli: ['client', 'server', 'service', 'hsm', 'store', 'core', 'gen'],
  server: ['service', 'core', 'gen'],
  service: ['hsm', 'store', 'core', 'gen'],
  hsm: ['core'],
  store: ['core'],
  client: ['gen'],
  console: [],
  core: [],
};

/** Native addons, and the one place that may load each. */
const ADDONS = { 'graphene-pk11': 'hsm/host', pkcs11js: 'hsm/host', 'better-sqlite3': 'store' };

function importRules(directory) {
  const [layer] = directory.split('/');
  const barred = [...Object.keys(LAYERS), 'gen'].filter(
    (other) => other !== layer && !LAYERS[layer].includes(other),
  );
  const patterns = [
    { regex: `^(\\.\\./)+(${barred.join('|')})/`, message: `src/${layer} must not import that layer.` },
  ];
  if (layer === 'core') patterns.push({ regex: '^node:', message: 'src/core does no I/O.' });
  if (directory !== 'hsm/host')
    patterns.push({ regex: '^\\..*/host/', message: 'Only the host process runs this.' });
  const paths = Object.entries(ADDONS)
    .filter(([, home]) => home !== directory)
    .map(([name, home]) => ({ name, message: `Only src/${home} loads this addon.` }));
  return {
    files: [`src/${directory}/**`],
    rules: { 'no-restricted-imports': ['error', { patterns, paths }] },
  };
}

export default defineConfig(
  { ignores: ['dist', 'src/gen', '.cache', '.keyturn'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  { files: ['test/**'], rules: { '@typescript-eslint/no-explicit-any': 'off' } },
  [...Object.keys(LAYERS), 'hsm/host'].map(importRules),
);
