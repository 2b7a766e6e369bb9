# docs/kubernetes.md says how to build this, and how to add an HSM's module.

# Debian with Node and its headers.
ARG BASE=node:22-bookworm-slim

FROM ${BASE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ make python3
WORKDIR /opt/keyturn
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
# From source and against this Node's own headers, so that no binary is fetched from outside the lock file.
RUN export npm_config_nodedir="$(node -p 'path.resolve(process.execPath, "../..")')" \
  && JOBS=max npm_config_build_from_source=true npm rebuild better-sqlite3 pkcs11js
COPY . .
RUN bash scripts/build.sh \
  && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
  && rm -rf node_modules/better-sqlite3/deps \
  && find node_modules/better-sqlite3/build node_modules/pkcs11js/build \
    -type f \( ! -name '*.node' -o -path '*/obj.target/*' \) -delete

FROM ${BASE}
# Debian packages to add, such as a PKCS#11 module or the libraries that one needs.
ARG PACKAGES=""
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates ${PACKAGES} \
  && rm -rf /var/lib/apt/lists/* \
  && useradd --uid 10001 --user-group --create-home --home-dir /var/lib/keyturn --shell /usr/sbin/nologin keyturn \
  && ln -s /opt/keyturn/dist/cli/main.js /usr/local/bin/keyturn
COPY --from=build /opt/keyturn/package.json /opt/keyturn/LICENSE /opt/keyturn/
COPY --from=build /opt/keyturn/node_modules /opt/keyturn/node_modules
COPY --from=build /opt/keyturn/dist /opt/keyturn/dist
# Numbers, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/keyturn
EXPOSE 8480 8481
ENTRYPOINT ["keyturn"]
CMD ["serve"]
