// A step of the build: reads the output of `buf build` on standard input, and writes the file that is served.
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { buffer } from 'node:stream/consumers';
import { createFileRegistry, fromBinary } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { openApiDocument } from './document.js';

const { version } = createRequire(import.meta.url)('../../../../package.json') as { version: string };
const registry = createFileRegistry(fromBinary(FileDescriptorSetSchema, await buffer(process.stdin)));
const document = JSON.stringify(openApiDocument(registry, version), null, 2);
writeFileSync(new URL('openapi.json', import.meta.url), `${document}\n`);
