# The daemon alone. `deploy/container/build` makes the context for this file.
FROM scratch
COPY root/ /
# A new volume takes its owner from the image's folder.
COPY --chown=7470:7470 writable/ /
USER 7470:7470
# PEERLOT_API__SOCKET overrides what `init` writes, so the socket can be shared without the key.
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
