/** Parameters that WebCrypto takes both to import a key and to verify with it. */
type Parameters = Algorithm & { hash?: string; namedCurve?: string; saltLength?: number };

const pkcs1 = (bits: number): Parameters => ({ name: 'RSASSA-PKCS1-v1_5', hash: `SHA-${bits}` });
const pss = (bits: number): Parameters => ({ name: 'RSA-PSS', hash: `SHA-${bits}`, saltLength: bits / 8 });
const ecdsa = (bits: number, namedCurve: string): Parameters => ({
  name: 'ECDSA',
  hash: `SHA-${bits}`,
  namedCurve,
});

export const ALGORITHMS: ReadonlyMap<string, Parameters> = new Map(
  Object.entries({
    RS256: pkcs1(256),
    RS384: pkcs1(384),
    RS512: pkcs1(512),
    PS256: pss(256),
    PS384: pss(384),
    PS512: pss(512),
    ES256: ecdsa(256, 'P-256'),
    ES384: ecdsa(384, 'P-384'),
    ES512: ecdsa(512, 'P-521'),
    EdDSA: { name: 'Ed25519' },
    Ed25519: { name: 'Ed25519' },
  }),
);
