# A peerlot testnet: `docker compose up`, or ./up where cargo is installed. See docs/testnet.md.

x-build: &build
  context: ../..
  dockerfile: deploy/compose/Dockerfile
  args:
    BUILDER: ${BUILDER:-rust:1.95-bookworm}
    PROFILE: ${PROFILE:-release}

x-confined: &confined
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-networked: &networked
  <<: *confined
  networks: [gossip]
  # Only containers' names resolve. That of a stopped service is not asked of the host's DNS server.
  dns: [127.0.0.1]

x-node: &node
  <<: *networked
  image: localhost/peerlot:${TAG:-latest}
  environment:
    # The name "node" stands for all the replicas, so joining outlives the seed.
    PEERLOT_SEEDS: seed,node
    PEERLOT_SAMPLER__MEMORY: ${MEMORY:-1024}
    PEERLOT_SAMPLER__STRATEGY: ${STRATEGY:-default}
    PEERLOT_GOSSIP__INTERVAL: ${INTERVAL:-1s}

services:
  # The first node, and the issuer. It also shares its socket.
  seed:
    <<: *node
    build:
      <<: *build
      target: peerlot
    command: [init, --new-cluster, --run, --dir=/var/lib/peerlot, --name-from-dns]
    healthcheck:
      test: [CMD, peerlot, status, --check]
      interval: 3s
      start_period: 60s
    volumes:
      - seed:/var/lib/peerlot
      - socket:/run/peerlot

  # Asks the issuer for a lasting token, once, and exits.
  token:
    <<: *confined
    image: localhost/peerlot:${TAG:-latest}
    command: [token, create, --max-valid=200, --certificate-life=1day, --issuer=seed, --out=token, --if-missing]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - token:/var/lib/peerlot
      - socket:/run/peerlot:ro
    depends_on:
      seed:
        condition: service_healthy

  # A container makes its key at its first start, in a volume of its own.
  node:
    <<: *node
    command: [init, --run, --dir=/var/lib/peerlot, --token-file=/token/token, --name-from-dns]
    volumes:
      - token:/token:ro
    depends_on:
      token:
        condition: service_completed_successfully
    deploy:
      replicas: ${NODES:-7}

  # All that an application needs: the socket's folder, and its group.
  app:
    <<: *confined
    image: localhost/peerlot-sidecar:${TAG:-latest}
    build:
      <<: *build
      target: peerlot-sidecar
    network_mode: none
    group_add: ["7470"]
    volumes:
      - socket:/run/peerlot:ro
    depends_on: [seed]
    # It has nothing to save, and as process 1 it would ignore SIGTERM.
    stop_signal: SIGKILL

  # Members with valid certificates who answer only with each other's ids. They stop after an hour.
  liars:
    <<: *networked
    profiles: [liars]
    image: localhost/peerlot-lab:${TAG:-latest}
    build:
      <<: *build
      target: peerlot-lab
    command:
      - liars
      - --ca=/seed/ca
      - --join=seed:7470
      - --count=${LIARS:-6}
      - --attack=${ATTACK:-flood}
      - --interval=${INTERVAL:-1s}
    # This one process stands for many members, and signs their certificates with the seed's key.
    user: "7470:7470"
    volumes:
      - seed:/seed:ro
    depends_on:
      seed:
        condition: service_healthy

networks:
  gossip:
    internal: true

volumes:
  seed:
  token:
  socket:
