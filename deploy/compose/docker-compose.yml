# A peerlot testnet. Start it with deploy/compose/up, which builds the images; see docs/testnet.md.
#
# FOR TESTING ONLY: every node can read the authority's private key, and so can enrol anybody.
# docs/install.md shows a container that is enrolled properly.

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
  depends_on:
    authority:
      condition: service_completed_successfully

x-node: &node
  <<: *networked
  image: localhost/peerlot:${TAG:-latest}
  # A container makes its key at its first start, in a volume of its own.
  command: [init, --run, --dir=/var/lib/peerlot, --ca=/insecure-authority]
  volumes:
    - insecure-authority:/insecure-authority
  environment:
    # The name "node" stands for all the replicas, so joining outlives the seed.
    PEERLOT_SEEDS: seed,node
    PEERLOT_SAMPLER__MEMORY: ${MEMORY:-1024}
    PEERLOT_SAMPLER__STRATEGY: ${STRATEGY:-default}
    PEERLOT_GOSSIP__INTERVAL: ${INTERVAL:-1s}

services:
  authority:
    <<: *confined
    image: localhost/peerlot:${TAG:-latest}
    command: [ca, init, --if-missing, --dir=/var/lib/peerlot]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - insecure-authority:/var/lib/peerlot

  # A node like the others, but for its fixed name and its shared socket.
  seed:
    <<: *node
    hostname: seed
    volumes:
      - insecure-authority:/insecure-authority
      - socket:/run/peerlot

  node:
    <<: *node
    deploy:
      replicas: ${NODES:-7}

  # All that an application needs: the socket's folder, and its group.
  app:
    <<: *confined
    image: localhost/peerlot-sidecar:${TAG:-latest}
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
    command:
      - liars
      - --ca=/insecure-authority
      - --join=seed:7470
      - --count=${LIARS:-6}
      - --attack=${ATTACK:-flood}
      - --interval=${INTERVAL:-1s}
    # The owner of the authority's key.
    user: "7470:7470"
    volumes:
      - insecure-authority:/insecure-authority:ro
    depends_on: [seed]

networks:
  gossip:
    internal: true

volumes:
  insecure-authority:
  socket:
