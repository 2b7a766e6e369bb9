import { defineConfig } from 'vitest/config';
import { settings } from '../../vitest.config.js';

/** An installation compiles the native addons, from a git URL twice. */
const HOUR = 3_600_000;

export default defineConfig({
  test: { ...settings, include: ['test/slow/**/*.test.ts'], hookTimeout: HOUR },
});
