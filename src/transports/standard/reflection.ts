import {
  createRegistry,
  toBinary,
  type DescFile,
  type DescService,
  type MessageInitShape,
} from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { Code } from '@connectrpc/connect';
import type {
  ServerReflectionRequest,
  ServerReflectionResponseSchema,
} from '../../gen/reflection/v1/reflection_pb.js';
import type { ServerReflectionRequest as AlphaRequest } from '../../gen/reflection/v1alpha/reflection_pb.js';

/** The two versions differ only in their names. */
type Question = ServerReflectionRequest | AlphaRequest;
type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>['messageResponse'];

const NOT_FOUND: Answer = {
  case: 'errorResponse',
  value: { errorCode: Code.NotFound, errorMessage: 'Keyturn has no such file or symbol' },
};

function withImports(file: DescFile): DescFile[] {
  return [...new Set([file, ...file.dependencies.flatMap(withImports)])];
}

const encoded = new Map<DescFile, Uint8Array>();

function bytesOf(file: DescFile): Uint8Array {
  if (!encoded.has(file)) encoded.set(file, toBinary(FileDescriptorProtoSchema, file.proto));
  return encoded.get(file) as Uint8Array;
}

function fileAnswer(file: DescFile | undefined): Answer {
  if (!file) return NOT_FOUND;
  const fileDescriptorProto = withImports(file).map(bytesOf);
  return { case: 'fileDescriptorResponse', value: { fileDescriptorProto } };
}

/** gRPC's reflection service, for these services. */
export function reflection(
  services: DescService[],
): (questions: AsyncIterable<Question>) => AsyncIterable<object> {
  const files = services.flatMap(({ file }) => withImports(file));
  const registry = createRegistry(...new Set(files));

  const answer = (question: Question['messageRequest']): Answer => {
    switch (question.case) {
      case 'listServices': {
        const service = services
          .map(({ typeName }) => typeName)
          .sort()
          .map((name) => ({ name }));
        return { case: 'listServicesResponse', value: { service } };
      }
      case 'fileByFilename':
        return fileAnswer(files.find(({ proto }) => proto.name === question.value));
      case 'fileContainingSymbol':
        // A method or a field is found by its parent.
        return fileAnswer(
          (registry.get(question.value) ?? registry.get(question.value.replace(/\.\w+$/, '')))?.file,
        );
      case 'fileContainingExtension': {
        const message = registry.getMessage(question.value.containingType);
        return fileAnswer(message && registry.getExtensionFor(message, question.value.extensionNumber)?.file);
      }
      case 'allExtensionNumbersOfType': {
        const baseTypeName = question.value;
        const extensionNumber = [...registry].flatMap((each) =>
          each.kind === 'extension' && each.extendee.typeName === baseTypeName ? each.number : [],
        );
        if (!registry.getMessage(baseTypeName)) return NOT_FOUND;
        return { case: 'allExtensionNumbersResponse', value: { baseTypeName, extensionNumber } };
      }
      default:
        return NOT_FOUND;
    }
  };

  return async function* (questions) {
    for await (const question of questions)
      yield {
        validHost: question.host,
        originalRequest: question,
        messageResponse: answer(question.messageRequest),
      };
  };
}
