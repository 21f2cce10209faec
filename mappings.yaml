# The default translation of RADIUS accounting into Diameter ACRs, after RFC 4005 section 9.
# To change it, write a file with `extends: builtin:default` and the rows that differ, or edit a
# copy of this one, and name it under `mappings:`. See docs/mappings.md.
#
# The gateway itself adds Session-Id, Origin-Host, Origin-Realm, Destination-Realm,
# Accounting-Record-Type, Accounting-Record-Number and Acct-Application-Id.

application: 3 # base accounting

record_type:
  Start: START_RECORD
  Interim-Update: INTERIM_RECORD
  Stop: STOP_RECORD
  Tunnel-Start: START_RECORD
  Tunnel-Stop: STOP_RECORD
  Tunnel-Link-Start: START_RECORD
  Tunnel-Link-Stop: STOP_RECORD
  other: EVENT_RECORD

avps:
  # Who and when
  - {avp: User-Name, from: User-Name}
  - {avp: Acct-Session-Id, from: Acct-Session-Id}
  - {avp: Acct-Multi-Session-Id, from: Acct-Multi-Session-Id}
  - {avp: Event-Timestamp, from: Event-Timestamp}
  - {avp: Acct-Delay-Time, from: Acct-Delay-Time}
  - {avp: Acct-Authentic, from: Acct-Authentic}
  - {avp: Acct-Link-Count, from: Acct-Link-Count}
  - {avp: Acct-Interim-Interval, from: Acct-Interim-Interval}
  - {avp: Class, from: Class, repeat: true}
  - {avp: Origin-AAA-Protocol, value: RADIUS}

  # Acct-Status-Type may not travel as an AVP, so an EVENT says in a last Class what it was.
  - avp: Class
    name: event-class
    from: Acct-Status-Type
    table: event
    when: {record_type: EVENT_RECORD, not: {Acct-Status-Type: Stop}}

  # Usage, which a START may not have (RFC 4005 sections 8.1 to 8.5)
  - avp: Accounting-Input-Octets
    from: Acct-Input-Octets
    high: Acct-Input-Gigawords
    when: &not-start {record_type: [INTERIM_RECORD, STOP_RECORD, EVENT_RECORD]}
  - avp: Accounting-Output-Octets
    from: Acct-Output-Octets
    high: Acct-Output-Gigawords
    when: *not-start
  - {avp: Accounting-Input-Packets, from: Acct-Input-Packets, when: *not-start}
  - {avp: Accounting-Output-Packets, from: Acct-Output-Packets, when: *not-start}
  - {avp: Acct-Session-Time, from: Acct-Session-Time, when: *not-start}
  - {avp: Termination-Cause, from: Acct-Terminate-Cause, table: terminate-cause}

  # The NAS and the line
  - {avp: NAS-Identifier, from: NAS-Identifier}
  - {avp: NAS-IP-Address, from: NAS-IP-Address}
  - {avp: NAS-IPv6-Address, from: NAS-IPv6-Address}
  - {avp: NAS-Port, from: NAS-Port}
  - {avp: NAS-Port-Id, from: NAS-Port-Id}
  - {avp: NAS-Port-Type, from: NAS-Port-Type}
  - {avp: Called-Station-Id, from: Called-Station-Id}
  - {avp: Calling-Station-Id, from: Calling-Station-Id}
  - {avp: Connect-Info, from: Connect-Info, repeat: true}

  # The service
  - {avp: Service-Type, from: Service-Type}
  - {avp: Session-Timeout, from: Session-Timeout}
  - {avp: Idle-Timeout, from: Idle-Timeout}
  - {avp: Port-Limit, from: Port-Limit}
  - {avp: Filter-Id, from: Filter-Id, repeat: true}
  - {avp: Callback-Number, from: Callback-Number}
  - {avp: Callback-Id, from: Callback-Id}
  - {avp: Framed-Protocol, from: Framed-Protocol}
  - {avp: Framed-Routing, from: Framed-Routing}
  - {avp: Framed-Compression, from: Framed-Compression}
  - {avp: Framed-MTU, from: Framed-MTU}
  - {avp: Framed-IP-Address, from: Framed-IP-Address}
  - {avp: Framed-IP-Netmask, from: Framed-IP-Netmask}
  - {avp: Framed-Pool, from: Framed-Pool}
  - {avp: Framed-Route, from: Framed-Route, repeat: true}
  - {avp: Framed-Interface-Id, from: Framed-Interface-Id}
  - {avp: Framed-IPv6-Prefix, from: Framed-IPv6-Prefix, repeat: true}
  - {avp: Framed-IPv6-Pool, from: Framed-IPv6-Pool}
  - {avp: Framed-IPv6-Route, from: Framed-IPv6-Route, repeat: true}
  - {avp: Delegated-IPv6-Prefix, from: Delegated-IPv6-Prefix, repeat: true}
  - {avp: Login-Service, from: Login-Service}
  - {avp: Login-IP-Host, from: Login-IP-Host, repeat: true}
  - {avp: Login-IPv6-Host, from: Login-IPv6-Host, repeat: true}
  - {avp: Login-TCP-Port, from: Login-TCP-Port}
  - {avp: Login-LAT-Service, from: Login-LAT-Service}
  - {avp: Login-LAT-Node, from: Login-LAT-Node}
  - {avp: Login-LAT-Group, from: Login-LAT-Group}
  - {avp: Login-LAT-Port, from: Login-LAT-Port}

  # Tunnels
  - {avp: Acct-Tunnel-Connection, from: Acct-Tunnel-Connection}
  - {avp: Acct-Tunnel-Packets-Lost, from: Acct-Tunnel-Packets-Lost}
  # A Tunneling is invalid without its first four members (RFC 4005 section 7.1), and a VLAN has
  # no endpoints. The attributes of a tag with no type or no medium are passed on outside a group.
  - avp: Tunneling
    per: tag
    group:
      - {avp: Tunnel-Type, from: Tunnel-Type, required: true}
      - {avp: Tunnel-Medium-Type, from: Tunnel-Medium-Type, required: true}
      - {avp: Tunnel-Client-Endpoint, from: Tunnel-Client-Endpoint, default: unknown}
      - {avp: Tunnel-Server-Endpoint, from: Tunnel-Server-Endpoint, default: unknown}
      - {avp: Tunnel-Preference, from: Tunnel-Preference}
      - {avp: Tunnel-Client-Auth-Id, from: Tunnel-Client-Auth-Id}
      - {avp: Tunnel-Server-Auth-Id, from: Tunnel-Server-Auth-Id}
      - {avp: Tunnel-Assignment-Id, from: Tunnel-Assignment-Id}
      - {avp: Tunnel-Private-Group-Id, from: Tunnel-Private-Group-Id}

# Every other attribute goes on under its own code and vendor, with the M bit clear.
unmapped: pass

# Proxy-State belongs to the RADIUS hop: it goes back in the Accounting-Response.
drop: [Proxy-State]

tables:
  terminate-cause: # RFC 4005 section 9.3.5
    User-Request: USER_REQUEST
    Lost-Carrier: LOST_CARRIER
    Lost-Service: LOST_SERVICE
    Idle-Timeout: IDLE_TIMEOUT
    Session-Timeout: SESSION_TIMEOUT
    Admin-Reset: ADMIN_RESET
    Admin-Reboot: ADMIN_REBOOT
    Port-Error: PORT_ERROR
    NAS-Error: NAS_ERROR
    NAS-Request: NAS_REQUEST
    NAS-Reboot: NAS_REBOOT
    Port-Unneeded: PORT_UNNEEDED
    Port-Preempted: PORT_PREEMPTED
    Port-Suspended: PORT_SUSPENDED
    Service-Unavailable: SERVICE_UNAVAILABLE
    Callback: CALLBACK
    User-Error: USER_ERROR
    Host-Request: HOST_REQUEST
    Supplicant-Restart: SUPPLICANT_RESTART
    Reauthentication-Failure: REAUTHENTICATION_FAILURE
    Port-Reinit: PORT_REINIT
    Port-Disabled: PORT_DISABLED
  event:
    Accounting-On: radiam:Accounting-On
    Accounting-Off: radiam:Accounting-Off
    Tunnel-Reject: radiam:Tunnel-Reject
    Tunnel-Link-Reject: radiam:Tunnel-Link-Reject
    Failed: radiam:Failed
    other: radiam:Unknown-Status

# `radiam check` runs these.
examples:
  - name: a Stop joins Gigawords to the octets, and renumbers the cause
    attributes:
      Acct-Status-Type: Stop
      User-Name: alice
      Event-Timestamp: 1741079101
      Framed-IP-Address: 198.51.100.9
      Acct-Input-Octets: 5
      Acct-Input-Gigawords: 1
      Acct-Terminate-Cause: Idle-Timeout
    avps:
      Accounting-Record-Type: STOP_RECORD
      User-Name: alice
      Event-Timestamp: 2025-03-04T09:05:01Z
      Framed-IP-Address: 198.51.100.9
      Accounting-Input-Octets: 4294967301
      Accounting-Output-Octets: []
      Termination-Cause: 14
  - name: a Start has no counters, and a VLAN is a tunnel without endpoints
    attributes:
      Acct-Status-Type: Start
      Acct-Input-Octets: 0
      Tunnel-Type: VLAN
      Tunnel-Medium-Type: 6
      Tunnel-Private-Group-Id: 20
    avps:
      Accounting-Record-Type: START_RECORD
      Accounting-Input-Octets: []
      Tunneling: {Tunnel-Type: 13, Tunnel-Client-Endpoint: unknown, Tunnel-Private-Group-Id: 20}
  - name: Accounting-On is an event
    attributes: {Acct-Status-Type: Accounting-On}
    avps: {Accounting-Record-Type: EVENT_RECORD, Class: "radiam:Accounting-On"}
