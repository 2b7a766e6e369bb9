import { randomUUID } from 'node:crypto';
import type { Author } from '../core/audit.js';
import {
  changeClient,
  checkAdminRemains,
  checkProfile,
  type Client,
  type ClientProfile,
  type ProfileChange,
  type Scope,
} from '../core/clients.js';
import { rfc3339 } from '../core/clock.js';
import { checkDuration } from '../core/duration.js';
import { KeyturnError, conflict, invalid } from '../core/errors.js';
import { checkText, quote } from '../core/text.js';
import { isUuid } from '../core/uuid.js';
import type { Reader } from '../store/reader.js';
import { hashCredential, newCredential } from './credentials.js';
import type { Editor } from './editor.js';

export interface Issued {
  client: Client;
  credential: string | undefined;
}

/** What an update says of fields that it cannot change. Undefined where it says nothing. */
export interface Echo {
  id: string | undefined;
  credential: string | null | undefined;
  previousExpiresAt: number | null | undefined;
}

const FIRST_ADMIN = 'admin';
const NO_OVERLAP = { previousHash: null, previousExpiresAt: null };

export async function findClient(reader: Reader, idOrName: string): Promise<Client> {
  checkText('id', idOrName, 1024);
  const client = await (isUuid(idOrName)
    ? reader.client('id', idOrName.toLowerCase())
    : reader.client('name', idOrName));
  if (client) return client;
  throw new KeyturnError('not_found', `there is no client with the id or name ${quote(idOrName)}`);
}

async function checkUnique(reader: Reader, client: Client): Promise<void> {
  for (const [by, field] of [
    ['name', 'name'],
    ['certificateName', 'certificate_name'],
  ] as const) {
    const value = client[by];
    if (value !== null && ((await reader.client(by, value))?.id ?? client.id) !== client.id) {
      throw new KeyturnError('already_exists', `another client already has the ${field} ${quote(value)}`);
    }
  }
}

/** They may be sent back as they are. Ignoring another value would leave a credential alive that was meant to end. */
function checkEcho(client: Client, { id = client.id, credential, previousExpiresAt }: Echo): void {
  if (id !== client.id) throw invalid(`the client's id is ${client.id}, and the update holds another`);
  const otherCredential =
    credential !== undefined && (credential && hashCredential(credential)) !== client.credentialHash;
  if (
    otherCredential ||
    (previousExpiresAt !== undefined && previousExpiresAt !== client.previousExpiresAt)
  ) {
    throw invalid(
      'an update cannot change token or previous_token_expires_at; ReplaceCredential without an overlap ends both credentials',
    );
  }
}

function newClient(profile: ClientProfile, credential: string | undefined, now: number): Client {
  checkProfile(profile, now);
  const credentialHash = credential === undefined ? null : hashCredential(credential);
  return { ...profile, id: randomUUID(), credentialHash, ...NO_OVERLAP, createdAt: now, updatedAt: now };
}

/** What an admin can do with clients. */
export class Clients {
  constructor(private readonly editor: Editor) {}

  async create(profile: ClientProfile, author: Author): Promise<Issued> {
    const credential = profile.certificateName === null ? newCredential() : undefined;
    const client = await this.editor.editClient(author, async (transaction) => {
      const created = newClient(profile, credential, transaction.now);
      await checkUnique(transaction, created);
      return [undefined, created];
    });
    return { client, credential };
  }

  update(id: string, change: ProfileChange, echo: Echo, author: Author): Promise<Client> {
    return this.editor.editClient(author, async (transaction) => {
      const before = await findClient(transaction, id);
      checkEcho(before, echo);
      const after = changeClient(before, change, transaction.now);
      if (after.credentialHash === null && after.certificateName === null) {
        throw conflict(
          'the client has no credential, so it needs its certificate_name; give it a credential first',
        );
      }
      await checkUnique(transaction, after);
      checkAdminRemains(await transaction.clients(), before, after, transaction.now);
      return [before, after];
    });
  }

  async delete(id: string, author: Author): Promise<void> {
    await this.editor.editClient(author, async (transaction) => {
      const before = await findClient(transaction, id);
      checkAdminRemains(await transaction.clients(), before, undefined, transaction.now);
      return [before, undefined];
    });
  }

  /** `overlap` is in seconds, and 0 for none. */
  async replaceCredential(id: string, overlap: number, author: Author): Promise<Issued> {
    if (overlap !== 0) checkDuration('overlap', overlap);
    const credential = newCredential();
    const client = await this.editor.editClient(author, async (transaction) => {
      const { now } = transaction;
      const before = await findClient(transaction, id);
      const runningUntil = before.previousExpiresAt ?? 0;
      // As after a lost answer: the credential in use would stop at once, for one that nobody has.
      if (overlap !== 0 && runningUntil > now) {
        throw conflict(
          `an overlap runs until ${rfc3339(runningUntil)}, and another would end it now; ` +
            'wait, or replace without an overlap to end both credentials',
        );
      }
      const previousHash = overlap === 0 ? null : before.credentialHash;
      const previous = previousHash ? { previousHash, previousExpiresAt: now + overlap * 1000 } : NO_OVERLAP;
      return [before, { ...before, ...previous, credentialHash: hashCredential(credential), updatedAt: now }];
    });
    return { client, credential };
  }

  /** Gives the client named `admin` a new credential and at least these scopes. Without `reset`, only a first one. */
  async setUpAdmin(scopes: Scope[], reset: boolean, author: Author): Promise<string> {
    const credential = newCredential();
    await this.editor.editClient(author, async (transaction) => {
      const { now } = transaction;
      if (!reset && (await transaction.clients()).length > 0) {
        throw conflict('the database is already set up; if the admin credential is lost, pass --reset-admin');
      }
      const before = await transaction.client('name', FIRST_ADMIN);
      const profile = { name: FIRST_ADMIN, scopes, policy: null, expiresAt: null, certificateName: null };
      if (!before) return [undefined, newClient(profile, credential, now)];
      const restored = {
        scopes: [...new Set([...before.scopes, ...scopes])],
        expiresAt: null,
        updatedAt: now,
      };
      return [before, { ...before, ...restored, ...NO_OVERLAP, credentialHash: hashCredential(credential) }];
    });
    return credential;
  }
}
