import { isJsonObject, sameJson, type Json, type JsonObject } from '../json.js';

/** In characters of JSON. */
const LONG_LIMIT = 512;

/** The entries or members of a limit that the other lacks. */
function beyond(limit: Json | undefined, other: Json | undefined): Json {
  if (Array.isArray(limit)) {
    const known = new Set(Array.isArray(other) ? other : []);
    return limit.filter((entry) => !known.has(entry));
  }
  const members = isJsonObject(other) ? other : {};
  const differs = ([name, value]: [string, Json]): boolean =>
    !Object.hasOwn(members, name) || !sameJson(value, members[name]);
  return Object.fromEntries(Object.entries(isJsonObject(limit) ? limit : {}).filter(differs));
}

/**
 * An edit of a policy, for the audit trail. A policy may take megabytes, so its long limits are `omitted` from both
 * sides, and only what was `added` to them or `removed` is kept.
 */
export function policyEdit(from: JsonObject | null, to: JsonObject | null): JsonObject {
  const isLong = (policy: JsonObject | null, name: string): boolean =>
    JSON.stringify(policy?.[name] ?? null).length > LONG_LIMIT;
  const omitted = Object.keys({ ...from, ...to }).filter((name) => isLong(from, name) || isLong(to, name));
  if (omitted.length === 0) return { from, to };
  const short = (policy: JsonObject | null): Json =>
    policy && Object.fromEntries(Object.entries(policy).filter(([name]) => !isLong(policy, name)));
  const gained = (before: JsonObject | null, after: JsonObject | null): JsonObject =>
    Object.fromEntries(
      omitted
        .map((name) => [name, beyond(after?.[name], before?.[name])] as const)
        .filter(([, entries]) => Object.keys(entries ?? {}).length > 0),
    );
  return { from: short(from), to: short(to), omitted, added: gained(from, to), removed: gained(to, from) };
}
