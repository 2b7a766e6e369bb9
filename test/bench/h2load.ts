import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';

export interface Target {
  url: string;
  http1?: boolean;
  headers?: Record<string, string>;
  body?: Uint8Array | string;
}

export interface Shape {
  connections: number;
  streams: number;
  /** Calls a second in all. Without it, each stream calls again as soon as it has its answer. */
  rate?: number;
}

/** 64 calls at a time. */
export function usualShape({ http1 }: Target): Shape {
  return http1 ? { connections: 64, streams: 1 } : { connections: 4, streams: 16 };
}

/** Runs h2load, which costs the cores under test far less than a client in Node would. */
export async function h2load(
  target: Target,
  seconds: number,
  shape = usualShape(target),
  extra: string[] = [],
) {
  const args = [
    '-D',
    String(seconds),
    '-c',
    String(shape.connections),
    '-m',
    String(shape.streams),
    ...extra,
  ];
  if (shape.rate) args.push('--rps', String(shape.rate / shape.connections));
  if (target.http1) args.push('--h1');
  if (target.body !== undefined) {
    const file = join(tempDir(), 'body');
    writeFileSync(file, target.body);
    args.push('-d', file);
  }
  // h2load takes headers on its command line alone. These credentials open nothing that outlives the run.
  for (const [name, value] of Object.entries(target.headers ?? {})) args.push('-H', `${name}: ${value}`);
  const { code, stdout, stderr } = await run('h2load', [...args, target.url]);
  const count = (pattern: RegExp) => Number(pattern.exec(stdout)?.[1]);
  // It counts an answer as succeeded if its HTTP status is below 400.
  const succeeded = count(/(\d+) succeeded/);
  if (code !== 0 || !(succeeded > 0))
    throw new Error(`h2load got no answers from ${target.url}: ${stdout}${stderr}`);
  return { succeeded };
}

/** Successful answers a second, for a server whose failures have an HTTP status. */
export async function httpRate(target: Target, seconds: number) {
  return (await h2load(target, seconds, undefined, ['--warm-up-time', '1'])).succeeded / seconds;
}

/** The milliseconds that each call took. */
export async function latencies(target: Target, seconds: number, shape: Shape) {
  const file = join(tempDir(), 'times');
  await h2load(target, seconds, shape, ['--warm-up-time', '1', '--log-file', file]);
  const rows = readFileSync(file, 'utf8').trim().split('\n');
  return rows
    .map((row) => row.split('\t'))
    .flatMap(([, status, time]) => (status === '200' ? +time / 1000 : []));
}
