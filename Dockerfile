# The daemon, with its store in the volume /data. docs/operations.md says how to run it.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package tidelog

FROM debian:bookworm-slim
RUN useradd --uid 7646 --no-create-home tidelog && install --directory --owner tidelog /data
COPY --from=build /source/target/release/tidelog /usr/local/bin/
USER 7646
WORKDIR /data
VOLUME /data
EXPOSE 7646
# A container's loopback cannot be reached from outside. Any other address needs TIDELOG_TOKEN.
ENTRYPOINT ["tidelog", "serve", "--data", "/data/store", "--listen", "0.0.0.0:7646"]
