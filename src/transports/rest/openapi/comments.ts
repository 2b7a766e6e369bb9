import type { AnyDesc, DescFile, Message } from '@bufbuild/protobuf';
import { reflect, type ReflectMessage } from '@bufbuild/protobuf/reflect';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';

function fileOf(desc: AnyDesc): DescFile {
  if (desc.kind === 'file') return desc;
  return 'file' in desc ? desc.file : fileOf(desc.parent);
}

/** Follows a comment's path: pairs of a field number of descriptor.proto and an index. */
function declarationAt(parent: ReflectMessage, [number, index = 0, ...rest]: number[]): Message | undefined {
  if (number === undefined) return parent.message;
  const field = parent.fields.find((each) => each.number === number);
  if (field?.fieldKind !== 'list' || !field.message) return undefined;
  return declarationAt(parent.get(field).get(index) as ReflectMessage, rest);
}

/** The comment above it in the proto file, on one line. The descriptors in src/gen have none. */
export function commentOf(desc: AnyDesc): string {
  const { proto } = fileOf(desc);
  const file = reflect(FileDescriptorProtoSchema, proto);
  const commented = proto.sourceCodeInfo?.location.filter(({ leadingComments }) => leadingComments);
  const location = commented?.find(({ path }) => declarationAt(file, path) === desc.proto);
  if (!location) throw new Error(`${desc.toString()} has no comment`);
  return location.leadingComments.trim().replace(/\s+/g, ' ');
}
