"""Calls Sign through stubs compiled from the shipped proto files, and prints what came of it."""

import json
import os
import sys

import grpc

address, stubs = sys.argv[1:]
sys.path.insert(0, stubs)

from keyturn.v1 import signing_key_pb2, signing_key_pb2_grpc

stub = signing_key_pb2_grpc.SigningKeyServiceStub(grpc.insecure_channel(address))
request = signing_key_pb2.SignRequest()
request.claims.update({"sub": "pythön", "roles": ["a", "b"], "level": 3})
request.ttl.FromSeconds(60)
answer = stub.Sign(request, metadata=[("authorization", "Bearer " + os.environ["KEYTURN_TOKEN"])])
try:
    stub.Sign(request)
except grpc.RpcError as error:
    print(json.dumps({"token": answer.token, "exp": answer.expires_at.seconds, "refusal": error.code().name}))
