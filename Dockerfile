# The server's image. `--target bench` gives the load generator's.
ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# The workspace without its code, so that the dependencies' layer outlives a change to the code.
FROM ${RUST_IMAGE} AS skeleton
WORKDIR /src
COPY . .
RUN find . -type f ! -name Cargo.toml ! -name Cargo.lock ! -name lib.rs ! -name main.rs -delete \
 && find . -type d -empty -delete \
 && echo 'fn main() {}' | tee $(find . -name '*.rs')

FROM ${RUST_IMAGE} AS build
ARG PROFILE=release
ENV CARGO_INCREMENTAL=0
WORKDIR /src
COPY --from=skeleton /src .
RUN cargo build --locked --profile "$PROFILE" --workspace --bins
COPY . .
# Cargo goes by the times of files, and the real ones are older than the skeleton's build.
RUN find . -path ./target -prune -o -name '*.rs' -exec touch {} + \
 && cargo build --locked --profile "$PROFILE" --workspace --bins \
 && install --strip -D --target-directory /out target/*/tinedb target/*/tinedb-bench

FROM ${RUNTIME_IMAGE} AS bench
COPY --from=build /out/tinedb-bench /usr/local/bin/
USER 10001:10001
ENTRYPOINT ["tinedb-bench"]

FROM ${RUNTIME_IMAGE} AS server
RUN install --directory --owner 10001 --group 10001 --mode 700 /data
COPY deploy/health-check /usr/local/bin/
COPY --from=build /out/tinedb /usr/local/bin/
USER 10001:10001
ENV TINEDB_LISTEN=0.0.0.0:7070 TINEDB_DATA_DIR=/data
VOLUME /data
EXPOSE 7070
# The start period leaves time to recover a large store.
HEALTHCHECK --interval=5s --timeout=3s --start-period=5m CMD ["health-check"]
ENTRYPOINT ["tinedb"]
CMD ["serve"]
