import { getOption, hasOption, type DescMethod } from '@bufbuild/protobuf';
import { invalid } from '../../core/errors.js';
import { http } from '../../gen/google/api/annotations_pb.js';
import { http_status as httpStatus } from '../../gen/keyturn/v1/options_pb.js';

/** One `google.api.http` binding of an RPC. */
export interface Binding {
  verb: string;
  /** With `{field}` for each variable. */
  path: string;
  /** The field that the body fills, `*` for all of them, or empty for no body. */
  body: string;
  status: number;
}

export function bindingsOf(method: DescMethod): Binding[] {
  if (!hasOption(method, http)) return [];
  const rule = getOption(method, http);
  const status = getOption(method, httpStatus) || 200;
  return [rule, ...rule.additionalBindings].flatMap(({ pattern, body }) =>
    pattern.case ? { verb: pattern.case.toUpperCase(), path: pattern.value, body, status } : [],
  );
}

export function percentDecode(what: string, text: string): string {
  try {
    return text.includes('%') ? decodeURIComponent(text) : text;
  } catch {
    throw invalid(`${what} has broken percent-encoding; a % itself is written %25`);
  }
}

/** Doubled and trailing slashes do not count, nor does a leading `/api`. */
function segmentsOf(path: string): string[] {
  const segments = path.split('/').filter(Boolean);
  return segments[0] === 'api' ? segments.slice(1) : segments;
}

export interface Match<Target> {
  verb: string;
  target: Target;
  variables: Record<string, string>;
}

export class Router<Target> {
  private readonly routes: { verb: string; template: string[]; target: Target }[] = [];

  add(verb: string, path: string, target: Target): void {
    this.routes.push({ verb, template: segmentsOf(path), target });
  }

  /** Every route with this path, whatever its verb. */
  match(path: string): Match<Target>[] {
    const segments = segmentsOf(path).map((segment) => percentDecode('the path', segment));
    const matches: Match<Target>[] = [];
    for (const { verb, template, target } of this.routes) {
      if (template.length !== segments.length) continue;
      const variables: Record<string, string> = {};
      const fits = segments.every((segment, index) => {
        const part = template[index] ?? '';
        if (part.startsWith('{')) variables[part.slice(1, -1)] = segment;
        return part === segment || part.startsWith('{');
      });
      if (fits) matches.push({ verb, target, variables });
    }
    // `rotate` is a word of the path, not a key's id.
    const literal = matches.filter(({ variables }) => Object.keys(variables).length === 0);
    return literal.length > 0 ? literal : matches;
  }
}
