// The thread on which reports read SQLite. It imports little, so that it starts fast.
import { workerData } from 'node:worker_threads';
import Sqlite from 'better-sqlite3';

let file: Sqlite.Database | undefined;

export function query(sql: string, parameters: readonly unknown[]): unknown[] {
  file ??= new Sqlite(workerData as string, { readonly: true });
  // After some errors SQLite has already rolled back, and a second rollback would hide the cause.
  if (sql === 'rollback' && !file.inTransaction) return [];
  const statement = file.prepare(sql);
  if (statement.reader) return statement.all(parameters);
  statement.run(parameters);
  return [];
}

export function close(): void {
  file?.close();
}
