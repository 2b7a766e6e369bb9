import { randomUUID } from 'node:crypto';
import type { Author } from '../core/audit.js';
import {
  changeClient,
  checkProfile,
  type Client,
  type ClientProfile,
  type ProfileChange,
  type Scope,
} from '../core/callers/clients.js';
import { identityKey } from '../core/callers/identity.js';
import { CREDENTIALS_ONLY, checkAdminRemains, type WaysIn } from '../core/callers/last-admin.js';
import { rfc3339 } from '../core/clock.js';
import { checkDuration } from '../core/duration.js';
import { alreadyExists, failedPrecondition, invalid, notFound } from '../core/errors.js';
import { checkText, quote } from '../core/text.js';
import { isUuid } from '../core/uuid.js';
import type { Reader } from '../store/reader.js';
import { hashCredential, newCredential } from './credentials.js';
import type { Editor } from '../state/editor.js';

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
  throw notFound(`there is no client with the id or name ${quote(idOrName)}`);
}

async function checkUnique(reader: Reader, client: Client, before?: Client): Promise<void> {
  for (const [by, field] of [
    ['name', 'name'],
    ['certificateName', 'certificate_name'],
  ] as const) {
    const value = client[by];
    if (value !== null && ((await reader.client(by, value))?.id ?? client.id) !== client.id) {
      throw alreadyExists(`another client already has the ${field} ${quote(value)}`);
    }
  }
  const key = client.identity && identityKey(client.identity);
  if (key === null || (before?.identity && identityKey(before.identity) === key)) return;
  const holder = (await reader.clients()).find(({ identity }) => identity && identityKey(identity) === key);
  if (holder) throw alreadyExists(`client ${quote(holder.name)} already has the identity`);
}

function needsCredential({ certificateName, identity }: ClientProfile): boolean {
  return certificateName === null && identity === null;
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
  constructor(
    private readonly editor: Editor,
    private readonly ways: WaysIn = CREDENTIALS_ONLY,
  ) {}

  async create(profile: ClientProfile, author: Author): Promise<Issued> {
    const credential = needsCredential(profile) ? newCredential() : undefined;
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
      if (after.credentialHash === null && needsCredential(after)) {
        throw failedPrecondition(
          'the client has no credential, so it needs its certificate_name or identity; give it a credential first',
        );
      }
      await checkUnique(transaction, after, before);
      await checkAdminRemains(before, after, this.ways, transaction);
      return [before, after];
    });
  }

  async delete(id: string, author: Author): Promise<void> {
    await this.editor.editClient(author, async (transaction) => {
      const before = await findClient(transaction, id);
      await checkAdminRemains(before, undefined, this.ways, transaction);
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
        throw failedPrecondition(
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

  /**
   * Gives the client named `admin` this credential and at least these scopes. Without `reset` it must be the first
   * client, or the refusal is `already_exists`.
   */
  async setUpAdmin(credential: string, scopes: Scope[], reset: boolean, author: Author): Promise<void> {
    const hash = hashCredential(credential);
    await this.editor.editClient(author, async (transaction) => {
      const { now } = transaction;
      const all = await transaction.clients();
      if (!reset && all.length > 0) {
        throw alreadyExists(
          'the database is already set up; if the admin credential is lost, pass --reset-admin',
        );
      }
      const holder = all.find((client) => [client.credentialHash, client.previousHash].includes(hash));
      if (holder && holder.name !== FIRST_ADMIN)
        throw failedPrecondition(`that is the credential of client ${quote(holder.name)}; choose another`);
      const before = await transaction.client('name', FIRST_ADMIN);
      const profile = {
        name: FIRST_ADMIN,
        scopes,
        policy: null,
        expiresAt: null,
        certificateName: null,
        identity: null,
      };
      if (!before) return [undefined, newClient(profile, credential, now)];
      const restored = {
        scopes: [...new Set([...before.scopes, ...scopes])],
        expiresAt: null,
        updatedAt: now,
      };
      return [before, { ...before, ...restored, ...NO_OVERLAP, credentialHash: hash }];
    });
  }

  /** Another replica may trust the issuer, or this one soon, so it is no refusal. */
  identityWarning({ identity, credentialHash }: Client): string | undefined {
    if (!identity) return undefined;
    if (identity.issuer !== this.ways.workloadIssuer)
      return `the identity counts only where --workload-issuer is ${quote(identity.issuer)}, and here it is not`;
    return credentialHash === null
      ? undefined
      : "the client's credential works beside its identity; to end it, replace it and discard the new one";
  }
}
