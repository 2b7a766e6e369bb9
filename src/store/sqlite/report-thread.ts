import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import Sqlite from 'better-sqlite3';

// The thread on which reports read SQLite. It imports little, so that it starts fast.

/** Null ends the thread. */
export type Question = { sql: string; parameters: readonly unknown[] } | null;
export type Answer = { rows: unknown[] } | { message: string; code: string | undefined };

const port = parentPort as MessagePort;
let file: Sqlite.Database | undefined;

function answer({ sql, parameters }: NonNullable<Question>): Answer {
  try {
    file ??= new Sqlite(workerData as string, { readonly: true });
    // After some errors SQLite has already rolled back, and a second rollback would hide the cause.
    if (sql === 'rollback' && !file.inTransaction) return { rows: [] };
    const statement = file.prepare(sql);
    if (statement.reader) return { rows: statement.all(parameters) };
    statement.run(parameters);
    return { rows: [] };
  } catch (error) {
    const { message, code } = error as NodeJS.ErrnoException;
    return { message, code };
  }
}

port.on('message', (question: Question) => {
  if (question) {
    port.postMessage(answer(question));
  } else {
    file?.close();
    port.close();
  }
});
