# Sourced by setup.sh: the real parts that the tests run against.

want curl command -v curl
want openssl command -v openssl
want gcc command -v cc
want libp11-kit-dev any_file /usr/include/p11-kit-1/p11-kit/pkcs11.h
want p11-kit command -v p11-kit
want p11-kit-modules any_file /usr/lib/*/pkcs11/p11-kit-client.so
want libnss3-tools command -v certutil
want gnutls-bin command -v p11tool
want haproxy any_file /usr/sbin/haproxy
want libjson-c-dev any_file /usr/include/json-c/json.h
want opensc command -v pkcs11-tool
want postgresql any_file /usr/lib/postgresql/*/bin/postgres
want libapache2-mod-auth-openidc any_file /usr/lib/apache2/modules/mod_auth_openidc.so
want apache2-bin any_file /usr/sbin/apache2
want chromium command -v chromium
want prometheus command -v promtool
want systemd command -v systemd-analyze
want python3-jwt /usr/bin/python3 -c 'import jwt'
want python3-cryptography /usr/bin/python3 -c 'import cryptography'
want python3-grpcio /usr/bin/python3 -c 'import grpc'
want protobuf-compiler command -v protoc
want protobuf-compiler-grpc command -v grpc_python_plugin
want libprotobuf-dev any_file /usr/include/google/protobuf/struct.proto
want python3-protobuf /usr/bin/python3 -c 'import google.protobuf'
want golang-go command -v go
want golang-github-coreos-go-oidc-dev any_file /usr/share/gocode/src/github.com/coreos/go-oidc/*.go
want golang-gopkg-square-go-jose.v2-dev any_file /usr/share/gocode/src/gopkg.in/square/go-jose.v2/*.go
want bsdutils command -v script
want procps any_file /usr/bin/kill /bin/kill
