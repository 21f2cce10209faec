# radiam, the libraries that it links to and the time zones: no shell, and not root.
# BASE_IMAGE gives the libraries, so it must be no older than RUST_IMAGE.
ARG RUST_IMAGE=rust:1-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
# A binary under dist/, to take instead of building one.
ARG BINARY=
# A test finds the stages that it left behind by this.
LABEL radiam.binary=$BINARY
WORKDIR /src
COPY . .
RUN if [ -n "$BINARY" ]; then install -D "$BINARY" /out/bin/radiam; \
    else cargo install --locked --path . --root /out && strip /out/bin/radiam; fi

FROM ${BASE_IMAGE} AS files
ARG BINARY=
LABEL radiam.binary=$BINARY
COPY --from=build /out/bin/radiam /image/usr/bin/radiam
RUN /image/usr/bin/radiam --version \
    && cp -L --parents $(ldd /image/usr/bin/radiam | grep -o '/[^ ]*') /image \
    && cp -a --parents /usr/share/zoneinfo /image \
    && rm -rf /image/usr/share/zoneinfo/right /image/usr/share/zoneinfo/posix \
    && mkdir -p /image/etc/radiam /image/var/lib /state/radiam \
    && install -d -m 1777 /image/tmp \
    && echo 'radiam:x:1813:1813::/var/lib/radiam:/nonexistent' >/image/etc/passwd \
    && echo 'radiam:x:1813:' >/image/etc/group

FROM scratch
COPY --from=files /image /
COPY --from=files --chown=1813:1813 /state /var/lib
USER 1813:1813
# Every command finds radiam.yaml here without -c.
WORKDIR /etc/radiam
VOLUME /var/lib/radiam
EXPOSE 1813/udp
HEALTHCHECK --interval=10s --timeout=8s --start-period=5m CMD ["/usr/bin/radiam", "health"]
ENTRYPOINT ["/usr/bin/radiam"]
CMD ["run"]
