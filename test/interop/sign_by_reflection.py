"""Learns every service through reflection alone, calls two of them, and prints what came of it."""

import json
import os
import sys

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

address, version, stubs = sys.argv[1:]
sys.path.insert(0, stubs)

import reflection_pb2

channel = grpc.insecure_channel(address)
reflect = channel.stream_stream(
    f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
    reflection_pb2.ServerReflectionRequest.SerializeToString,
    reflection_pb2.ServerReflectionResponse.FromString,
)
# Empty, so that even the well-known types must come from the server.
pool = descriptor_pool.DescriptorPool()
loaded = set()


def ask(**question):
    [answer] = reflect(iter([reflection_pb2.ServerReflectionRequest(**question)]))
    if answer.HasField("error_response"):
        sys.exit(answer.error_response.error_message)
    return answer


def load(**question):
    encoded = ask(**question).file_descriptor_response.file_descriptor_proto[0]
    file = descriptor_pb2.FileDescriptorProto.FromString(encoded)
    if file.name not in loaded:
        loaded.add(file.name)
        for name in file.dependency:
            load(file_by_filename=name)
        pool.AddSerializedFile(encoded)


def call(service, name, fields):
    method = pool.FindServiceByName(service).methods_by_name[name]
    factory = message_factory.MessageFactory(pool)
    request, response = map(factory.GetPrototype, [method.input_type, method.output_type])
    invoke = channel.unary_unary(f"/{service}/{name}", request.SerializeToString, response.FromString)
    metadata = [("authorization", "Bearer " + os.environ["KEYTURN_TOKEN"])]
    return json_format.MessageToDict(invoke(json_format.ParseDict(fields, request()), metadata=metadata))


services = [service.name for service in ask(list_services="*").list_services_response.service]
for service in services:
    load(file_containing_symbol=service)
signed = call("keyturn.v1.SigningKeyService", "Sign", {"claims": {"sub": version}, "ttl": "60s"})
health = call("grpc.health.v1.Health", "Check", {})
print(json.dumps({"services": sorted(services), "token": signed["token"], "health": health["status"]}))
