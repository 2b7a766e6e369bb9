version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENTS
  except:
    # The REST contract answers with the resource itself and spells states without a prefix.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
    - ENUM_VALUE_PREFIX
  ignore:
    # Google and Kubernetes fix these names.
    - proto/google
    - proto/kubernetes
breaking:
  use:
    - WIRE_JSON
