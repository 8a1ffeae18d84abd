# The example application or the liars, neither of which belongs in the daemon's image.
FROM scratch
COPY root/ /
USER 65534:65534
ENTRYPOINT ["/program"]
