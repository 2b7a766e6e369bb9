"""Verifies each JWT on standard input with one PyJWKClient, and prints its subject or why it fails."""

import sys

import jwt

issuer, audience = sys.argv[1:]
client = jwt.PyJWKClient(issuer + "/.well-known/jwks.json")
for line in sys.stdin:
    token = line.strip()
    try:
        key = client.get_signing_key_from_jwt(token).key
        algorithms = ["RS256", "PS256", "ES256", "ES512"]
        print(jwt.decode(token, key, algorithms, issuer=issuer, audience=audience)["sub"], flush=True)
    except jwt.PyJWTError as error:
        print("rejected:", error, flush=True)
