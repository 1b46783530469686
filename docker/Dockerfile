# From the top of the checkout:
#   docker build -f docker/Dockerfile -t ryu-anchor .                    the controller
#   docker build -f docker/Dockerfile -t ryu-anchor-lab --target lab .   the Mininet lab
# For the kubernetes orchestrator, add --build-arg EXTRAS=kubernetes.

FROM debian:bookworm-slim AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/ryu-anchor/bin:$PATH

FROM python AS source
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-pip python3-venv \
    && python3 -m venv --without-pip /opt/ryu-anchor
COPY LICENSE README.md pyproject.toml setup.cfg /src/
COPY anchor_core /src/anchor_core
COPY anchor_lab /src/anchor_lab
COPY anchorctl /src/anchorctl
COPY mininet_topos /src/mininet_topos
COPY ryu_apps /src/ryu_apps

FROM source AS lab-build
RUN pip --python /opt/ryu-anchor/bin/python install --no-cache-dir "/src[plot]"

FROM source AS controller-build
ARG EXTRAS=
RUN pip --python /opt/ryu-anchor/bin/python install --no-cache-dir "/src${EXTRAS:+[$EXTRAS]}" \
    && find /opt/ryu-anchor -type d -name tests -prune -exec rm -r {} +

# It makes namespaces and TUN devices, so run it with --privileged.
FROM python AS lab
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ethtool iproute2 iputils-ping mininet net-tools nftables openvswitch-switch wireshark-common \
    && rm -rf /var/lib/apt/lists/*
COPY --from=lab-build /opt/ryu-anchor /opt/ryu-anchor
ENTRYPOINT ["anchorctl"]
CMD ["emulate", "--stations", "20", "--ues", "200", "--anchors", "3", "--slots", "6"]

FROM python AS controller
RUN useradd --uid 10001 --user-group --home-dir /var/lib/ryu-anchor --shell /usr/sbin/nologin ryu-anchor \
    && install -d -m 700 -o ryu-anchor -g ryu-anchor /var/lib/ryu-anchor
COPY --from=controller-build /opt/ryu-anchor /opt/ryu-anchor
USER 10001:10001
VOLUME /var/lib/ryu-anchor
EXPOSE 6653/tcp 8080/tcp 8805/udp
ENTRYPOINT ["anchorctl"]
CMD ["run", "--config-file", "/etc/ryu-anchor/anchor.conf", "--state-dir", "/var/lib/ryu-anchor"]
