import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fromBinary, toBinary, type DescFile, type DescService } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import type { Server } from '@grpc/grpc-js';
import type * as Reflection from '@grpc/reflection';
import { HealthImplementation } from 'grpc-health-check';
import type { Service } from '../service/service.js';
import type { GrpcProtocol } from './grpc.js';

const HEALTH_MS = 200;
/** Made by the build, since the descriptors that grpc-health-check itself offers are not valid. */
const HEALTH_DESCRIPTORS = new URL('health.binpb', import.meta.url);

function withImports(file: DescFile): DescFile['proto'][] {
  return [...file.dependencies.flatMap(withImports), file.proto];
}

function addHealth(server: Server, services: DescService[], service: Service): void {
  const health = new HealthImplementation();
  let last: boolean | undefined;
  const update = (): void => {
    const ready = service.problems.length === 0;
    if (ready === last) return;
    last = ready;
    for (const name of ['', ...services.map(({ typeName }) => typeName)]) {
      health.setStatus(name, ready ? 'SERVING' : 'NOT_SERVING');
    }
  };
  update();
  service.hsm.onChange(update);
  setInterval(update, HEALTH_MS).unref();
  health.addToServer(server);
}

function addReflection(server: Server, services: DescService[]): void {
  const { ReflectionService } = createRequire(import.meta.url)('@grpc/reflection') as typeof Reflection;
  const files = new Set([
    ...services.flatMap(({ file }) => withImports(file)),
    ...fromBinary(FileDescriptorSetSchema, readFileSync(HEALTH_DESCRIPTORS)).file,
  ]);
  const fileDescriptorProtos = [...files].map((proto) =>
    Buffer.from(toBinary(FileDescriptorProtoSchema, proto)),
  );
  const definition = { format: 'Protocol Buffer 3 DescriptorProto', type: {}, fileDescriptorProtos };
  new ReflectionService({ keyturn: definition } as never).addToServer(server);
}

/** Adds gRPC's standard health and reflection services, which need no credential. */
export function addHealthAndReflection(protocol: GrpcProtocol, service: Service): void {
  const services = [...new Set(service.rpcs.map(({ method }) => method.parent))];
  addHealth(protocol.server, services, service);
  // Reflection would take a seventh of the start-up, and most processes are never asked.
  protocol.beforeOtherCall = (path) => {
    if (!path.startsWith('/grpc.reflection.')) return;
    try {
      addReflection(protocol.server, services);
      protocol.beforeOtherCall = undefined;
    } catch (error) {
      // Its files may be in the middle of an upgrade. This call is answered `unimplemented`, and the next tries again.
      service.log.error('request.failed', { error: error instanceof Error ? error.stack : error });
    }
  };
}
