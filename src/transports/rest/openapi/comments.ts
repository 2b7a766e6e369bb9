import type {
  DescEnum,
  DescEnumValue,
  DescField,
  DescFile,
  DescMessage,
  DescMethod,
  DescService,
} from '@bufbuild/protobuf';

type Commented = DescMessage | DescField | DescEnum | DescEnumValue | DescService | DescMethod;

/** The file, and the way down from it: pairs of a field number of descriptor.proto and an index. */
function locate(desc: Commented | DescFile): [DescFile, ...number[]] {
  const within = (
    parent: Commented | DescFile,
    field: number,
    siblings: unknown[],
  ): [DescFile, ...number[]] => [...locate(parent), field, siblings.indexOf(desc.proto)];
  switch (desc.kind) {
    case 'file':
      return [desc];
    case 'message':
      return desc.parent
        ? within(desc.parent, 3, desc.parent.proto.nestedType)
        : within(desc.file, 4, desc.file.proto.messageType);
    case 'enum':
      return desc.parent
        ? within(desc.parent, 4, desc.parent.proto.enumType)
        : within(desc.file, 5, desc.file.proto.enumType);
    case 'service':
      return within(desc.file, 6, desc.file.proto.service);
    case 'field':
      return within(desc.parent, 2, desc.parent.proto.field);
    case 'enum_value':
      return within(desc.parent, 2, desc.parent.proto.value);
    case 'rpc':
      return within(desc.parent, 2, desc.parent.proto.method);
  }
}

/** The comment above it in the proto file, on one line. The descriptors in src/gen have none. */
export function commentOf(desc: Commented): string {
  const [file, ...path] = locate(desc);
  const location = file.proto.sourceCodeInfo?.location.find((each) => each.path.join() === path.join());
  if (!location?.leadingComments) throw new Error(`${desc.toString()} has no comment`);
  return location.leadingComments.trim().replace(/\s+/g, ' ');
}
