import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

/** An installation compiles the native addons, from a git URL twice. */
const HOUR = 3_600_000;

export default defineConfig({
  test: { ...usual.test, include: ['test/slow/**/*.test.ts'], exclude: [], hookTimeout: HOUR },
});
