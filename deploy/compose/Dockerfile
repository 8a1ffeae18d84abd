# Builds the testnet's images from the source, for `docker compose up`. deploy/compose/up is quicker
# where cargo is installed.
ARG BUILDER=rust:1.95-bookworm

FROM ${BUILDER} AS compiled
ARG PROFILE=release
WORKDIR /source
COPY . .
RUN for image in peerlot peerlot-sidecar; do \
        mkdir -p /out/$image && deploy/container/context $image >/out/$image.tar && \
        tar -x -f /out/$image.tar -C /out/$image || exit 1; \
    done

# The same as deploy/container/Dockerfile; test-build compares the two.
FROM scratch AS peerlot
COPY --from=compiled /out/peerlot/root/ /
COPY --from=compiled --chown=7470:7470 /out/peerlot/writable/ /
USER 7470:7470
ENV PATH=/usr/bin \
    PEERLOT_CONFIG=/var/lib/peerlot/peerlot.toml \
    PEERLOT_API__SOCKET=/run/peerlot/api.sock \
    PEERLOT_SOCKET=/run/peerlot/api.sock
WORKDIR /var/lib/peerlot
VOLUME ["/var/lib/peerlot", "/run/peerlot"]
EXPOSE 7470/udp
HEALTHCHECK --interval=10s --timeout=10s --start-period=20s CMD ["peerlot", "status", "--check"]
ENTRYPOINT ["peerlot"]
CMD ["run"]

FROM scratch AS peerlot-sidecar
COPY --from=compiled /out/peerlot-sidecar/root/ /
USER 65534:65534
ENTRYPOINT ["/program"]

# Last, since Docker's older builder makes every stage up to the one that is asked for.
FROM compiled AS compiled-lab
ARG PROFILE=release
RUN deploy/container/context peerlot-lab >/out/lab.tar && mkdir /out/lab && tar -x -f /out/lab.tar -C /out/lab

FROM scratch AS peerlot-lab
COPY --from=compiled-lab /out/lab/root/ /
USER 65534:65534
ENTRYPOINT ["/program"]
