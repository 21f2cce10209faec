# radiam's configuration. `radiam check` validates it, and `radiam reload` applies a change to the
# running gateway. A key that is commented out shows its default or an example.
# Relative paths start at this file's folder. docs/configuration.md has every key.

radius:
  listen: ["0.0.0.0:1813"] # UDP; "[::]:1813" takes IPv6 too

  # When the NAS is answered: once the record is `stored` on disk, once it is `delivered`, or `auto`:
  # on delivery while the servers keep up, and otherwise once it is stored.
  # reply: auto

  # Your NASes. Packets from any other address are dropped.
  clients:
    - name: local
      address: 127.0.0.1 # an address or a prefix, or a list of them; the longest prefix wins
      secret: "@SECRET@" # random, made for this file
    # - name: bng-1
    #   address: 192.0.2.0/24
    #   secret_file: bng-1.secret # or secret, or secret_env

  # More clients, as `radiam import` writes them from another server's configuration.
  # clients_file: clients.yaml

diameter:
  # The gateway's identity. Choose it before the first record: Session-Ids begin with origin_host.
  origin_host: gw.example.net
  origin_realm: example.net
  # destination_realm: example.net # default: the realm that the peer announces

  # Your accounting servers or relays. The first that is open takes the traffic.
  peers:
    - name: primary
      address: "127.0.0.1:3868" # where `radiam sink` plays a server, for a trial
    # - name: secondary
    #   address: aaa2.example.net

spool:
  dir: @SPOOL@ # on a local disk; it holds every record until it is delivered
  # max_size: 10GiB

# Metrics, health probes and a status page over HTTP, with no authentication.
# admin:
#   listen: "127.0.0.1:9813"

# How attributes become AVPs: a file of your own, or a profile that `radiam profile` lists.
# mappings: builtin:default
