// ESLint rules on the shape of the source. Both count `import type`, which the usual plugins pass over.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

const SOURCE = resolve(import.meta.dirname, '../src');

function targetOf(file, specifier) {
  return specifier.startsWith('.') ? resolve(dirname(file), specifier.replace(/\.js$/, '.ts')) : undefined;
}

/** Calls back with each file of the project that the linted one imports. */
function onImport(context, check) {
  const visit = ({ source }) => {
    const target = typeof source?.value === 'string' && targetOf(context.filename, source.value);
    const message = target && check(target);
    if (message) context.report({ node: source, message });
  };
  return { 'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration': visit };
}

function importsOf(file) {
  if (!existsSync(file)) return [];
  const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'));
  return importedFiles.flatMap(({ fileName }) => targetOf(file, fileName) ?? []);
}

function pathBetween(from, to, seen) {
  if (from === to) return [to];
  if (seen.has(from)) return undefined;
  seen.add(from);
  for (const next of importsOf(from)) {
    const rest = pathBetween(next, to, seen);
    if (rest) return [from, ...rest];
  }
  return undefined;
}

const noCircle = {
  create(context) {
    const seen = new Set();
    return onImport(context, (target) => {
      const circle = pathBetween(target, context.filename, seen);
      return (
        circle && `This import leads back here: ${circle.map((file) => relative(SOURCE, file)).join(' → ')}`
      );
    });
  },
};

/** Its option gives each folder, and the others that it may import. A file belongs to the deepest folder named. */
const noUpward = {
  meta: { schema: [{ type: 'object' }] },
  create(context) {
    const [allowed] = context.options;
    const folders = Object.keys(allowed).sort((a, b) => b.length - a.length);
    const folderOf = (file) => folders.find((folder) => relative(SOURCE, file).startsWith(`${folder}/`));
    const own = folderOf(context.filename);
    return onImport(context, (target) => {
      const other = folderOf(target);
      if (own === undefined) return 'Give this folder its place in eslint.config.js.';
      return other !== own && !allowed[own].includes(other) && `src/${own} must not import src/${other}.`;
    });
  },
};

export default { rules: { 'no-circle': noCircle, 'no-upward': noUpward } };
