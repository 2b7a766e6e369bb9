// `keyturn/oidc-provider`: makes an OpenID provider whose signing keys are a Keyturn key set, and follows that set's
// rotations. It runs in the user's process, and of Keyturn it imports only the client.
import { randomUUID } from 'node:crypto';
import {
  Provider,
  type AsymmetricSigningAlgorithm,
  type Configuration,
  type KoaContextWithOIDC,
} from 'oidc-provider';
import { checkNoOthers, invalid } from '../client/checks.js';
import type { Jwk, KeyturnClient } from '../client/index.js';
import { follow } from './follower.js';
import { KeySlot } from './key-slot.js';

export interface KeyturnOptions {
  /** Its credential has the `sign` scope. */
  client: KeyturnClient;
  /** Default `default`. */
  keySet?: string | undefined;
}

/** How many of the set's keys, newest first, verify an `id_token_hint`. */
const VERIFYING_KEYS = 32;
/** For that purpose alone. The provider's own JWKS is always fetched anew. */
const JWKS_MAX_AGE_MS = 1000;

/**
 * As `new Provider(issuer, configuration)`, but Keyturn signs, and the provider follows the set's rotations and
 * revocations. `configuration.jwks` may hold encryption keys only.
 */
export async function createProvider(
  issuer: string,
  configuration: Configuration,
  { client, keySet, ...others }: KeyturnOptions,
): Promise<Provider> {
  checkNoOthers(others);
  const encryptionKeys = configuration.jwks?.keys ?? [];
  if (encryptionKeys.some(({ use }) => use !== 'enc')) {
    throw invalid(
      'jwks may hold only keys with use "enc"; move a signing key to Keyturn with keyturn import',
    );
  }
  const { signer, jwks } = await follow(client, keySet);

  const sign = async (data: Uint8Array): Promise<Uint8Array> => {
    try {
      return Buffer.from((await client.signJws(data, { keySet })).signature, 'base64url');
    } catch (error) {
      // For JWTs that are made outside a request, where nothing else would bring the news.
      await signer.refresh();
      throw error;
    }
  };
  // The provider signs with the first key that fits. Until it has started, the others must not add their algorithms.
  let started = false;
  // The last signer stands after its revocation, until another key takes over.
  const verifies = (kid: string): boolean => !started || jwks.value.keys.some((key) => key.kid === kid);
  const verifyingKey = (_: unknown, index: number): KeySlot => {
    const unused = randomUUID();
    const current = (): Jwk =>
      (started ? jwks.value.keys[index] : undefined) ?? { ...signer.value.publicKey, kid: unused };
    return new KeySlot(current, verifies, sign);
  };
  const keys = [
    new KeySlot(() => signer.value.publicKey, verifies, sign),
    ...Array.from({ length: VERIFYING_KEYS }, verifyingKey),
  ];

  const alg = signer.value.alg as AsymmetricSigningAlgorithm;
  const provider = new Provider(issuer, {
    ...configuration,
    jwks: { keys: [...keys, ...encryptionKeys] },
    features: {
      ...configuration.features,
      externalSigningSupport: { enabled: true, ack: 'experimental-01' },
    },
    enabledJWA: { idTokenSigningAlgValues: [alg], ...configuration.enabledJWA },
    clientDefaults: { id_token_signed_response_alg: alg, ...configuration.clientDefaults },
  });
  started = true;

  provider.use(async (context, next) => {
    // The kid is in the header before Keyturn sees it, and by then an authorization code is spent.
    await Promise.all([signer.refresh(), jwks.refresh(JWKS_MAX_AGE_MS)]);
    if (!verifies(signer.value.kid)) await jwks.refresh();
    await next();
    if ((context as Partial<KoaContextWithOIDC>).oidc?.route !== 'jwks' || context.status !== 200) return;
    await jwks.refresh();
    const own = (context.body as { keys: Jwk[] }).keys.filter(({ use }) => use === 'enc');
    const { type } = context;
    Object.assign(context, { body: { keys: [...jwks.value.keys, ...own] }, type });
  });
  return provider;
}
