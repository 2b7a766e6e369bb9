import { SETTINGS, SETTING_NAMES, type SettingName, type Settings } from '../core/keys/settings.js';

type WithDefault = { [Name in SettingName]: null extends Settings[Name] ? never : Name }[SettingName];

const WITH_DEFAULT = SETTING_NAMES.filter((name): name is WithDefault => SETTINGS[name].default !== null);

/** Protobuf lets these be absent, but every answer has them. Plain scalars and lists are always written anyway. */
export const ALWAYS_ANSWERED = {
  'keyturn.v1.AuditEvent': ['createdAt', 'details'],
  'keyturn.v1.Client': ['createdAt', 'updatedAt'],
  'keyturn.v1.GetSignerResponse': ['publicKey', 'refreshAfter'],
  'keyturn.v1.KeySet': [...WITH_DEFAULT, 'createdAt', 'updatedAt'],
  'keyturn.v1.ListJwtsResponse': ['meta'],
  'keyturn.v1.RecordedJwt': ['createdAt', 'expiresAt'],
  'keyturn.v1.SignResponse': ['expiresAt'],
  'keyturn.v1.SigningKey': ['publicKey', 'createdAt', 'updatedAt'],
  'keyturn.v1.Status': ['hsm', 'now'],
} as const;
