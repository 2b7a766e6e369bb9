import { randomUUID } from 'node:crypto';
import { expect } from 'vitest';
import type { TestServer } from '../support/server.js';

export const ADMIN = '/api/v1/admin';
export const WARNING = 'keyturn-warning';

/** What `rest` returns for a refusal. */
export function refusal(code: string, message: string | RegExp) {
  const matching =
    typeof message === 'string' ? expect.stringContaining(message) : expect.stringMatching(message);
  return { body: { code, message: matching } };
}

/** A key set of one test's own, ES256 unless its settings say otherwise. */
export class TestSet {
  private constructor(
    readonly server: TestServer,
    readonly name: string,
  ) {}

  static async create(server: TestServer, settings: object = {}) {
    const name = `set-${randomUUID()}`;
    await server.admin('POST', 'key-sets', { name, algorithm: 'ES256', ...settings });
    return new TestSet(server, name);
  }

  patch(settings: unknown) {
    return this.server.rest('PATCH', `${ADMIN}/key-sets/${this.name}`, settings);
  }

  /** Create, Rotate or Adopt, with the whole answer. */
  post(action: '' | 'rotate' | 'adopt', request: object = {}) {
    return this.server.rest('POST', `${ADMIN}/signing-keys/${action}`, { key_set: this.name, ...request });
  }

  create(request: object = {}) {
    return this.server.admin('POST', 'signing-keys', { key_set: this.name, ...request });
  }

  rotate(request: object = {}) {
    return this.server.admin('POST', 'signing-keys/rotate', { key_set: this.name, ...request });
  }

  activeKey() {
    return this.server.activeKey({ key_set: this.name });
  }

  activate({ id }: any, request?: object) {
    return this.server.rest('POST', `${ADMIN}/signing-keys/${id}/activate`, request);
  }

  revoke({ id }: any, request?: object) {
    return this.server.rest('POST', `${ADMIN}/signing-keys/${id}/revoke`, request);
  }

  get({ id }: any) {
    return this.server.admin('GET', `signing-keys/${id}`);
  }

  async stateOf(key: any) {
    return (await this.get(key)).state;
  }

  /** Oldest first. */
  async keys(): Promise<any[]> {
    const query = `key_set=${this.name}&per_page=1000&order[created_at]=asc`;
    return (await this.server.admin('GET', `signing-keys?${query}`)).data;
  }

  /** Oldest first. */
  async events(): Promise<any[]> {
    const query = `filter[key_set]=${this.name}&per_page=1000&order[created_at]=asc`;
    return (await this.server.admin('GET', `audit-events?${query}`)).data;
  }

  async kids(): Promise<string[]> {
    return (await this.server.jwks(this.name)).keys.map(({ kid }: any) => kid);
  }

  sign(request: object = {}) {
    return this.server.sign({ sub: 'user-1' }, { key_set: this.name, ...request });
  }
}

export function secondsBetween(from: string, to: string) {
  return (Date.parse(to) - Date.parse(from)) / 1000;
}
