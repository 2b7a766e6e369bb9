/** Why a JWT is not valid. Verify gives the first that holds. */
export const REASONS = [
  'malformed',
  'unknown_key',
  'key_revoked',
  'bad_signature',
  'expired',
  'not_recorded',
  'revoked',
  'not_yet_valid',
  'wrong_audience',
] as const;

export type Reason = (typeof REASONS)[number];
