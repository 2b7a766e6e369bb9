import { isJsonObject, type Json, type JsonObject } from '../json.js';

// Verifiers do not all find a claim under its exact name. Go ignores case, many take `a.b` for a path as well as for a
// name, and a JavaScript program that copies the claims inherits whatever `__proto__` holds. This file finds the
// members that any of them could take for a given name.

/** A member that could be read as the other name. */
export type LookAlike = [member: string, name: string];

/** A value that some verifier finds under a path. */
export interface Found {
  /** The top-level claim that holds it. */
  claim: string;
  /** The names that lead to it, joined by dots. */
  path: string;
  value: Json;
  /** The paths that it could be read as. They differ in case alone. */
  readAs: string[];
}

interface Node {
  paths: string[];
  next: Map<string, Node>;
  /** A path that goes on from here with a number, which some verifiers take for a place in a list. */
  numbered?: string;
}

/** Folding is slow, and the same few names come in every JWT. */
const folded = new Map<string, string>();
const MOST_FOLDED = 1024;
const LONGEST_FOLDED = 64;

/** The same for all names that Unicode case folding, or Java's comparison, makes equal: `Sub`, `ſub`, `iß`, `İss`. */
export function fold(name: string): string {
  let result = folded.get(name);
  if (result !== undefined) return result;
  result = name.toLowerCase().replaceAll('i\u0307', 'i').toUpperCase();
  if (folded.size >= MOST_FOLDED) folded.clear();
  if (name.length <= LONGEST_FOLDED) folded.set(name, result);
  return result;
}

function parentOf(members: JsonObject): JsonObject | undefined {
  return Object.hasOwn(members, '__proto__') && isJsonObject(members.__proto__)
    ? members.__proto__
    : undefined;
}

/** Names that every verifier must find where Keyturn finds them. Their values have no members. */
export class CheckedNames {
  private readonly exact: Set<string>;
  private readonly byFolding: Map<string, string>;

  constructor(names: Iterable<string>) {
    this.exact = new Set(names);
    this.byFolding = new Map([...this.exact].map((name) => [fold(name), name]));
  }

  has(name: string): boolean {
    return this.exact.has(name);
  }

  lookAlikeIn(members: JsonObject): LookAlike | undefined {
    for (const member of Object.keys(members)) {
      const name = this.exact.has(member) ? undefined : this.byFolding.get(fold(member));
      if (name !== undefined) return [member, name];
    }
    for (let parent = parentOf(members); parent; parent = parentOf(parent)) {
      for (const name of this.exact)
        if (Object.hasOwn(parent, name) && !Object.hasOwn(members, name)) return [`__proto__.${name}`, name];
    }
    return undefined;
  }
}

const trees = new WeakMap<object, Node>();

function treeOf(limits: object): Node {
  let root = trees.get(limits);
  if (root) return root;
  trees.set(limits, (root = { paths: [], next: new Map() }));
  for (const path of Object.keys(limits)) {
    let node = root;
    for (const step of fold(path).split('.')) {
      if (/^\d+$/.test(step)) node.numbered = path;
      const child: Node = node.next.get(step) ?? { paths: [], next: new Map() };
      node.next.set(step, child);
      node = child;
    }
    node.paths.push(path);
  }
  return root;
}

/** Where a name leads from a node. A name that runs on past the end of a path is inside that path's value. */
function follow(from: Node, name: string): Node | undefined {
  let [node, passed]: (Node | undefined)[] = [from];
  for (const step of fold(name).split('.')) {
    node = node?.next.get(step);
    if (!node) break;
    if (node.paths.length > 0) passed = node;
  }
  return passed ?? node ?? (name === '__proto__' ? from : undefined);
}

function search(node: Node | undefined, claim: string, path: string, value: Json, found: Found[]): void {
  if (!node) return;
  if (node.paths.length > 0) found.push({ claim, path, value, readAs: node.paths });
  else if (isJsonObject(value)) {
    for (const [name, member] of Object.entries(value))
      search(follow(node, name), claim, `${path}.${name}`, member, found);
  } else if (Array.isArray(value)) {
    if (node.numbered !== undefined) found.push({ claim, path, value, readAs: [node.numbered] });
    else for (const item of value) search(node, claim, path, item, found);
  }
}

/** Everything in the claims that could be read as one of the names of `limits`, or as a part of its value. */
export function findUnder(limits: object, claims: JsonObject): Found[] {
  const [root, found]: [Node, Found[]] = [treeOf(limits), []];
  if (root.next.size === 0) return found;
  for (const [claim, value] of Object.entries(claims))
    search(follow(root, claim), claim, claim, value, found);
  return found;
}
