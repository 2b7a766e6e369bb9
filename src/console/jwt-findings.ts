import type { Key } from '../api/resources.js';
import { say, type Child } from './dom.js';
import { timeIn, type Jwt, type Signature } from './jwt.js';
import { RECENT_KEYS } from './snapshot.js';
import { timeOf } from './time.js';
import { moment, shortKid, type Tone } from './widgets.js';

export type Finding = [tone: Tone, text: Child];

function aboutSignature({ header }: Jwt, key: Key | undefined, signature: Signature): Finding {
  if (header.alg === 'none') return ['bad', 'It is not signed: its alg is none.'];
  if (!key) return ['warn', 'The signature is not checked, as its key is not known.'];
  const { alg } = key.public_key;
  if (header.alg !== alg) return ['bad', `Its alg is not ${alg}, the only one that its key signs with.`];
  if (signature === 'good') return ['good', `The signature is genuine (${alg}).`];
  if (signature === 'bad') return ['bad', 'The signature does not match: the JWT was altered or forged.'];
  const cause = isSecureContext ? `this browser lacks ${alg}` : 'browsers offer WebCrypto only over HTTPS';
  return ['warn', `The signature is not checked: ${cause}.`];
}

function aboutKey({ header }: Jwt, key: Key | undefined, now: number): Finding {
  if (header.kid === undefined) return ['warn', 'It names no key, and Sign always does.'];
  if (!key) return ['bad', `Its kid is in no JWKS here, nor among the last ${RECENT_KEYS} keys of any set.`];
  const its = say`Its key, ${shortKid(key.kid)} in ${key.key_set},`;
  const until = moment(timeOf(key.published_until) ?? now, now);
  switch (key.state) {
    case 'ACTIVE':
      return ['good', say`${its} is active.`];
    case 'RETIRED':
      return ['good', say`${its} is retired, and stays in the JWKS until ${until}.`];
    case 'PENDING':
      return ['warn', say`${its} is in the JWKS, but Keyturn has never signed with it.`];
    case 'EXPIRED':
      return ['bad', say`${its} left the JWKS at ${until}.`];
    case 'REVOKED':
      return ['bad', say`${its} was revoked at ${until}.`];
  }
}

function aboutTimes({ claims }: Jwt, now: number): Finding {
  const broken = ['exp', 'nbf', 'iat'].find((name) => name in claims && timeIn(claims[name]) === undefined);
  if (broken) return ['bad', `Its ${broken} is not a time in seconds since 1970.`];
  const [exp, nbf] = [timeIn(claims.exp), timeIn(claims.nbf)];
  if (exp !== undefined && exp <= now) return ['bad', say`It expired at ${moment(exp, now)}.`];
  if (nbf !== undefined && nbf > now) return ['bad', say`It is not valid before ${moment(nbf, now)}.`];
  if (exp === undefined) return ['warn', 'It never expires, unlike every JWT from Keyturn.'];
  return ['good', say`It expires at ${moment(exp, now)}.`];
}

/** What a verifier with a fresh JWKS would find. */
export function findingsOf(jwt: Jwt, key: Key | undefined, signature: Signature, now: number): Finding[] {
  const findings = [aboutSignature(jwt, key, signature), aboutKey(jwt, key, now), aboutTimes(jwt, now)];
  if ('crit' in jwt.header)
    findings.push(['bad', 'Its header demands extensions (crit); Keyturn uses none.']);
  return findings;
}

export function verdictOf(findings: Finding[]): Finding {
  const has = (wanted: Tone): boolean => findings.some(([tone]) => tone === wanted);
  if (has('bad')) return ['bad', 'Not valid'];
  return has('warn') ? ['warn', 'In doubt'] : ['good', 'Valid'];
}
