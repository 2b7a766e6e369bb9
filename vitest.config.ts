import { defineConfig } from 'vitest/config';

/** Suites that kill and restart many processes, wait out time-outs, or drive a browser. `npm run test:long` runs them, and so does CI. */
const LONG = [
  'test/**/*.long.test.ts',
  'test/{console,faults}/*.test.ts',
  'test/docs.test.ts',
  'test/api/{concurrency,malformed,timeouts}.test.ts',
  'test/hsm/{dialects,doctor,pin,quirks,recovery}.test.ts',
  'test/lifecycle/{crash,full-disk,model,scheduler,waiting-changes}.test.ts',
  'test/ops/{kubernetes,log}.test.ts',
  'test/signing/admission.test.ts',
  'test/store/{migrate,readings,restore}.test.ts',
  'test/replicas/{fail-over,failures,together}.test.ts',
];

export const settings = {
  setupFiles: ['test/support/setup.ts'],
  // Time-outs only end a hang. They are generous, so that a busy machine fails nothing.
  testTimeout: 120_000,
  hookTimeout: 120_000,
  expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 50 } },
  // Most tests wait on a server, so more files run at once than there are cores.
  maxWorkers: 3,
};

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          ...settings,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ['test/slow/**', ...LONG],
        },
      },
      { test: { ...settings, name: 'long', include: LONG } },
    ],
  },
});
