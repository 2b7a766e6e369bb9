import { addColumns, createIndexes, execute, type Migration } from '../tables.js';

/** By trigger, so that an update from a replica of format 1 shows too. A stamp fits a double. */
export const clientStamps: Migration = async (db, backend) => {
  await addColumns(db, backend, 'clients', { stamp: 'number?' });
  await createIndexes(db, ['index clients_stamps on clients (seq, id, stamp)']);
  await execute(
    db,
    backend.dialect === 'sqlite'
      ? [
          `create trigger clients_stamp after update on clients
            begin update clients set stamp = random() % 9007199254740992 where id = new.id; end`,
        ]
      : [
          `create function keyturn_stamp() returns trigger language plpgsql
            as 'begin new.stamp := random() * 9007199254740991; return new; end'`,
          'create trigger clients_stamp before update on clients for each row execute function keyturn_stamp()',
        ],
  );
};
