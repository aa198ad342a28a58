ARG BUILD_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
LABEL stage=slotwise-build
ARG PROFILE=release
WORKDIR /source
COPY . .
RUN cargo install --locked --path cli --profile "${PROFILE}" --root /installed && mkdir /installed/data

FROM ${BASE_IMAGE}
COPY --from=build /installed/bin/slotwise /usr/local/bin/slotwise
# A new volume takes its owner from this folder.
COPY --from=build --chown=10001:10001 /installed/data /data
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["slotwise"]
