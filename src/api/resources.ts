// The REST answers, and the rules that read them, for the console and the command line. This folder does no I/O, since
// it also runs in browsers. It imports core, and only types from the generated code, so that neither has to load that.
import type { Jwk } from '../core/keys/jwk.js';
import type * as audit from '../gen/keyturn/v1/audit_pb.js';
import type * as client from '../gen/keyturn/v1/client_pb.js';
import type * as common from '../gen/keyturn/v1/common_pb.js';
import type * as set from '../gen/keyturn/v1/key_set_pb.js';
import type * as ledger from '../gen/keyturn/v1/ledger_pb.js';
import type * as key from '../gen/keyturn/v1/signing_key_pb.js';
import type * as status from '../gen/keyturn/v1/status_pb.js';
import type { RestJson } from './rest-json.js';

export type { Jwk };
export type Key = Omit<RestJson<key.SigningKey, key.SigningKeyJson>, 'public_key'> & { public_key: Jwk };
export type Signer = RestJson<key.GetSignerResponse, key.GetSignerResponseJson>;
export type Csr = RestJson<key.CreateCsrResponse, key.CreateCsrResponseJson>;
export type KeySet = RestJson<set.KeySet, set.KeySetJson>;
export type Client = RestJson<client.Client, client.ClientJson>;
export type Caller = RestJson<client.WhoAmIResponse, client.WhoAmIResponseJson>;
export type AuditEvent = RestJson<audit.AuditEvent, audit.AuditEventJson>;
export type RecordedJwt = RestJson<ledger.RecordedJwt, ledger.RecordedJwtJson>;
export type JwtPage = RestJson<ledger.ListJwtsResponse, ledger.ListJwtsResponseJson>;
export type Revoked = RestJson<ledger.RevokeJwtsResponse, ledger.RevokeJwtsResponseJson>;
export type Verification = RestJson<ledger.VerifyResponse, ledger.VerifyResponseJson>;
export type Status = RestJson<status.Status, status.StatusJson>;

export interface Page<Item> {
  data: Item[];
  meta: RestJson<common.PageMeta, common.PageMetaJson>;
}
