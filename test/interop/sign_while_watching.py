"""Signs on a channel that watches the server's health, through pauses, and prints how each call ended."""

import collections
import json
import os
import sys
import time

import grpc

config = {"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}}
channel = grpc.insecure_channel(sys.argv[1], [("grpc.service_config", json.dumps(config))])
sign = channel.unary_unary("/keyturn.v1.SigningKeyService/Sign")
metadata = [("authorization", "Bearer " + os.environ["KEYTURN_TOKEN"])]
# A SignRequest whose claims_json is {}.
request = b"\x1a\x02{}"

ends = collections.Counter()
for pause in [0.02] * 150 + [1.5] + [0.02] * 25 + [3] + [0.02] * 25:
    try:
        sign(request, metadata=metadata)
        ends["OK"] += 1
    except grpc.RpcError as error:
        ends[error.code().name] += 1
    time.sleep(pause)
print(json.dumps(ends))
