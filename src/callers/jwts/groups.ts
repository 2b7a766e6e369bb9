import { isJsonObject } from '../../core/json.js';

/** A path's dots may also be part of a name: `https://example.com/roles`, `resource_access.my.app.roles`. */
function valuesAt(parent: unknown, path: string): unknown[] {
  if (!isJsonObject(parent)) return [];
  if (Object.hasOwn(parent, path)) return [parent[path]];
  return Object.keys(parent).flatMap((name) =>
    path.startsWith(`${name}.`) ? valuesAt(parent[name], path.slice(name.length + 1)) : [],
  );
}

function namesOf(entry: unknown): string[] {
  if (typeof entry === 'string' || Number.isSafeInteger(entry)) return [String(entry)];
  if (!isJsonObject(entry)) return [];
  // SCIM and RFC 9068 have a value beside a name for display.
  const named = entry.value ?? entry.name;
  if (typeof named === 'string') return [named];
  // Zitadel maps each role to the organisations that grant it.
  return Object.entries(entry).flatMap(([role, grants]) =>
    isJsonObject(grants) && Object.keys(grants).length > 0 ? role : [],
  );
}

/** The groups or roles that a claim names, in any of the shapes that identity providers give it. */
export function groupsIn(claims: object, path: string): string[] {
  const names = valuesAt(claims, path).flat().flatMap(namesOf);
  // OAuth packs these into one string. In any other claim a space may be part of a name.
  return path === 'scope' || path === 'scp' ? names.flatMap((name) => name.split(' ')) : names;
}

/** Entra ID leaves the groups out when there are too many, and says so in one of these ways. */
export function isLeftOut(claims: Record<string, unknown>, path: string): boolean {
  return valuesAt(claims._claim_names, path).length > 0 || (path === 'groups' && claims.hasgroups === true);
}
