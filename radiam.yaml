# A complete configuration. docs/configuration.md has the other keys.
radius:
  listen: ["127.0.0.1:1813"]
  clients:
    - name: lab
      address: 127.0.0.0/8 # an address or a prefix, or a list of them; the longest prefix wins
      secret: testing123 # or secret_file, or secret_env
diameter:
  origin_host: gw.example.net
  origin_realm: example.net
  destination_realm: example.net # default: the realm that the peer announces
  peers: # the first that is open takes the traffic
    - name: primary
      address: "127.0.0.1:3868"
spool:
  dir: spool # relative to this file
