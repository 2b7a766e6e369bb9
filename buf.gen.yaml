version: v2
clean: true
plugins:
  - local: protoc-gen-es
    out: src/gen
    opt:
      - target=ts
      - json_types=true
      - import_extension=js
inputs:
  - directory: .
  # gRPC's standard services, as its makers publish them.
  - directory: node_modules/grpc-health-check/proto
  - directory: node_modules/@grpc/reflection/build/proto/grpc
