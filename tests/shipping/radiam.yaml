# The gateway of docker-compose.yml. Its timers are short, so that a failure shows quickly.
radius:
  listen: ["0.0.0.0:1813"]
  clients:
    - name: nas
      address: 0.0.0.0/0 # Docker chooses the addresses, and the network is closed
      secret_env: RADIUS_SECRET
diameter:
  origin_host: gw.example.net
  origin_realm: example.net
  destination_realm: example.net
  answer_timeout: 3s
  watchdog: 6s
  reconnect: 2s
  peers:
    - name: relay
      address: relay
spool:
  dir: /var/lib/radiam/spool
  max_size: 256MiB
