# A test bed: `docker compose up`, and watch the records flow. See docs/install.md.
#
#   nas --access-- radiam --core-- relay --billing-- python, erlang
#
# The networks have no way in or out, and no port is published.

x-peer: &peer
  build:
    context: tests/peers
    network: ${BUILD_NETWORK:-default}
    args:
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
  init: true
  logging:
    driver: json-file
    options:
      max-size: 200m

services:
  nas:
    <<: *peer
    command: [python3, nas.py, radiam, --pause, "${NAS_PAUSE:-2}"]
    environment: &secret
      RADIUS_SECRET: only-for-the-test-bed
    networks: [access]
    depends_on: [radiam]

  radiam:
    build:
      context: .
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1-bookworm}
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
        BINARY: ${BINARY:-}
    environment: *secret
    volumes:
      - ./tests/shipping/radiam.yaml:/etc/radiam/radiam.yaml:ro,z
      - spool:/var/lib/radiam
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    networks: [access, core]
    depends_on: [relay]

  relay:
    <<: *peer
    command: [sh, relay, python, erlang]
    networks: [core, billing]
    depends_on: [python, erlang]

  # A server exits when its standard input closes.
  python:
    <<: *peer
    command: [python3, acct_server.py, "3868", --address, python, --accept-repeats]
    stdin_open: true
    networks: [billing]

  erlang:
    <<: *peer
    command: [escript, acct_server.escript, "3868", erlang]
    stdin_open: true
    networks: [billing]

networks:
  access:
    internal: true
  core:
    internal: true
  billing:
    internal: true

volumes:
  spool: {}
