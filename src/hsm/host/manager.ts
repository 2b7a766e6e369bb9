import type graphene from 'graphene-pk11';
import { Fault, type ManagerOperations } from '../protocol.js';
import { Connection } from './connection.js';
import { describe, refusal, returnValueOf } from './faults.js';
import { generate } from './generate.js';
import { loadModule } from './module.js';
import { bind, destroy, inspect, list } from './objects.js';
import { readPinFile } from './pin.js';
import { provision } from './provision.js';

let module: graphene.Module | undefined;
let connection: Connection | undefined;

/**
 * Return values do not tell a lost connection from a refusal: a logged-out token just finds no key, and a full disk
 * is a general error. So a failure counts as a refusal only if the token is well afterwards.
 */
function onToken<A, R>(work: (connection: Connection, args: A) => R): (args: A) => R {
  return (args) => {
    if (!connection) throw new Fault({ kind: 'connection', message: 'the token is not open' });
    try {
      return work(connection, args);
    } catch (error) {
      // A session that is stuck in an operation passes the check, and would refuse all work for good.
      if (returnValueOf(error) === 'CKR_OPERATION_ACTIVE') throw error;
      connection.check();
      throw error instanceof Fault ? error : refusal(`the token answered ${describe(error)}`, 'unavailable');
    }
  };
}

export function closeSessions(): void {
  connection?.close();
  connection = undefined;
}

export const managerOperations: ManagerOperations = {
  connect(args) {
    module ??= loadModule(args.uri.modulePath, args.parameters);
    closeSessions();
    connection = new Connection(module, args);
    const { info: token, handles, acceptedPin } = connection;
    return { token, sessions: handles.map((handle) => handle.toString('hex')), acceptedPin };
  },
  ping() {
    connection?.check();
    return null;
  },
  bind: onToken(bind),
  generate: onToken(generate),
  inspect: onToken(inspect),
  list: onToken(list),
  destroy: onToken(destroy),
  provision({ modulePath, label, pinFile }) {
    module ??= loadModule(modulePath, undefined);
    provision(module, label, readPinFile(pinFile));
    return null;
  },
  close() {
    closeSessions();
    module?.finalize();
    return null;
  },
};
