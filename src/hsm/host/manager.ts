import type graphene from 'graphene-pk11';
import { Fault, type ManagerOperations } from '../protocol.js';
import { Connection } from './connection.js';
import { destroy, discard } from './destroy.js';
import { describe, returnValueOf } from './faults.js';
import { generate } from './generate.js';
import { importKey } from './import.js';
import { inspect } from './inspect.js';
import { holdsKeys } from './quirks.js';
import { bindDeeply } from './library.js';
import { loadModule } from './module.js';
import { bind, list } from './objects.js';
import { readPinFile } from './pin.js';
import { provision } from './provision.js';

/** A session that is stuck in an operation passes the check, as does any that the module answers for from memory. */
const LOST = /^CKR_(OPERATION_ACTIVE|DEVICE_REMOVED|TOKEN_NOT_PRESENT|SESSION_CLOSED|SESSION_HANDLE_INVALID)/;

let module: graphene.Module | undefined;
let connection: Connection | undefined;

/**
 * Return values do not tell a lost connection from a refusal: a logged-out token just finds no key, and a full disk
 * is a general error. So a failure counts as a refusal only if the token is well afterwards.
 */
function onToken<A, R>(work: (connection: Connection, args: A) => R, destroys = false): (args: A) => R {
  return (args) => {
    if (!connection) throw new Fault({ kind: 'connection', message: 'the token is not open' });
    try {
      return work(connection, args);
    } catch (error) {
      const returnValue = returnValueOf(error);
      if (LOST.test(returnValue ?? '')) throw error;
      connection.check();
      if (error instanceof Fault) throw error;
      const restartMayCure = holdsKeys(connection, returnValue, destroys);
      const message = `the token answered ${describe(error)}`;
      throw new Fault({ kind: 'refused', message, code: 'unavailable', returnValue, restartMayCure });
    }
  };
}

export function closeSessions(): void {
  connection?.close();
  connection = undefined;
}

export const managerOperations: ManagerOperations = {
  connect(args) {
    if (!module && args.bindDeeply) bindDeeply();
    module ??= loadModule(args.parameters);
    closeSessions();
    connection = new Connection(module, args);
    const { info: token, handles, login } = connection;
    return {
      token,
      sessions: handles.map((handle) => handle.toString('hex')),
      acceptedPin: login?.fingerprint,
    };
  },
  ping() {
    connection?.check();
    return null;
  },
  bind: onToken(bind),
  generate: onToken(generate),
  importKey: onToken(importKey),
  inspect: onToken(inspect),
  list: onToken(list),
  destroy: onToken(destroy, true),
  discard: onToken(discard, true),
  provision({ label, pinFile }) {
    module ??= loadModule(undefined);
    provision(module, label, readPinFile(pinFile));
    return null;
  },
  close() {
    closeSessions();
    module?.finalize();
    return null;
  },
};
