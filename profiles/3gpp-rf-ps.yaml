# 3GPP Rf, offline charging of packet data (TS 32.299), from the RADIUS accounting of a GGSN,
# P-GW or BNG. See docs/profiles.md for what is unconfirmed.
#
# To change a little, write a file with `extends: builtin:3gpp-rf-ps` and only the entries of
# `values` or the rows that differ.

application: 3

record_type:
  Start: START_RECORD
  Interim-Update: INTERIM_RECORD
  Stop: STOP_RECORD
  other: EVENT_RECORD

# Rf has no record for a NAS's reboot, and a tunnel's counters repeat those of its sessions.
leave_out:
  Acct-Status-Type: [Accounting-On, Accounting-Off, Tunnel-Start, Tunnel-Stop, Tunnel-Reject,
                     Tunnel-Link-Start, Tunnel-Link-Stop, Tunnel-Link-Reject]

values:
  # Many servers want the release, MCC and MNC in front: 001.001.12.32251@3gpp.org.
  service-context: {value: 32251@3gpp.org}
  # RADIUS counts all of a session's traffic together, so it has one rating group.
  rating-group: {value: 1}
  msisdn: {from: Calling-Station-Id, match: '^\+?([0-9]{5,15})$'}
  imsi: 3GPP-IMSI # or, for instance, {from: Cisco-AVPair, key: imsi}
  nai: User-Name

  # A container holds the usage since the previous record.
  uplink: {delta: Acct-Input-Octets}
  downlink: {delta: Acct-Output-Octets}
  seconds: {delta: Acct-Session-Time}

  change-condition:
    - value: 1 # abnormal release
      when:
        - {Acct-Status-Type: Stop, Class: "radiam:Made-Up"}
        - {Acct-Terminate-Cause: [Port-Error, NAS-Error, NAS-Reboot]}
    - {value: 0, when: {Acct-Status-Type: Stop}} # normal release
    - {value: 4} # time limit

avps:
  - {avp: User-Name, from: User-Name}
  - {avp: Acct-Interim-Interval, from: Acct-Interim-Interval}
  - {avp: Event-Timestamp, from: Event-Timestamp}
  - {avp: Service-Context-Id, from: service-context}
  - avp: Service-Information
    group:
      - avp: Subscription-Id
        name: msisdn
        group:
          - {avp: Subscription-Id-Type, value: END_USER_E164}
          - {avp: Subscription-Id-Data, from: msisdn, required: true}
      - avp: Subscription-Id
        name: imsi
        group:
          - {avp: Subscription-Id-Type, value: END_USER_IMSI}
          - {avp: Subscription-Id-Data, from: imsi, required: true}
      - avp: Subscription-Id
        name: nai
        when: {lacks: [msisdn, imsi]}
        group:
          - {avp: Subscription-Id-Type, value: END_USER_NAI}
          - {avp: Subscription-Id-Data, from: nai, required: true}
      - avp: PS-Information
        group:
          - {avp: 3GPP-Charging-Id, from: 3GPP-Charging-Id}
          - {avp: Node-Id, from: NAS-Identifier}
          - {avp: 3GPP-PDP-Type, from: 3GPP-PDP-Type}
          - {avp: PDP-Address, name: ipv4, from: Framed-IP-Address}
          - {avp: PDP-Address, name: ipv6, from: [Framed-IPv6-Address, Framed-IPv6-Prefix], as: address}
          - {avp: SGSN-Address, from: [3GPP-SGSN-Address, 3GPP-SGSN-IPv6-Address]}
          - avp: GGSN-Address
            from: [3GPP-GGSN-Address, 3GPP-GGSN-IPv6-Address, NAS-IP-Address, NAS-IPv6-Address]
          - {avp: CG-Address, from: [3GPP-CG-Address, 3GPP-CG-IPv6-Address]}
          - {avp: 3GPP-IMSI-MCC-MNC, from: 3GPP-IMSI-MCC-MNC}
          - {avp: 3GPP-GGSN-MCC-MNC, from: 3GPP-GGSN-MCC-MNC}
          - {avp: 3GPP-NSAPI, from: 3GPP-NSAPI}
          - {avp: Called-Station-Id, from: Called-Station-Id}
          - {avp: 3GPP-Session-Stop-Indicator, from: 3GPP-Session-Stop-Indicator}
          - {avp: 3GPP-Selection-Mode, from: 3GPP-Selection-Mode}
          - {avp: 3GPP-Charging-Characteristics, from: 3GPP-Charging-Characteristics}
          - {avp: 3GPP-SGSN-MCC-MNC, from: 3GPP-SGSN-MCC-MNC}
          - {avp: 3GPP-MS-TimeZone, from: 3GPP-MS-TimeZone}
          - {avp: 3GPP-User-Location-Info, from: 3GPP-User-Location-Info}
          - {avp: 3GPP-RAT-Type, from: 3GPP-RAT-Type}
          - avp: Service-Data-Container
            when: {Acct-Status-Type: [Interim-Update, Stop]}
            group:
              - {avp: Accounting-Input-Octets, from: uplink}
              - {avp: Accounting-Output-Octets, from: downlink}
              - {avp: Local-Sequence-Number, from: record_number}
              - {avp: Rating-Group, from: rating-group}
              - {avp: Change-Time, from: Event-Timestamp}
              - {avp: Time-Usage, from: seconds}
              - {avp: Change-Condition, from: change-condition}
          - avp: User-Equipment-Info
            group:
              - {avp: User-Equipment-Info-Type, value: IMEISV}
              - {avp: User-Equipment-Info-Value, from: 3GPP-IMEISV, required: true}
          - avp: Start-Time
            from:
              - {from: Event-Timestamp, when: {record_type: START_RECORD}}
              - {from: Event-Timestamp, minus: Acct-Session-Time, when: {record_type: EVENT_RECORD}}
          - {avp: Stop-Time, from: Event-Timestamp, when: {Acct-Status-Type: Stop}}
      - avp: IMS-Information
        group:
          - {avp: Node-Functionality, value: P-GW}
  # Not part of Rf. It lets you find the record in the NAS's own logs.
  - {avp: Acct-Session-Id, from: Acct-Session-Id, mandatory: false}

unmapped: drop

examples:
  - name: a Start says who and where, and has no container
    attributes:
      Acct-Status-Type: Start
      Event-Timestamp: 1741079101
      Calling-Station-Id: "+15550100"
      Called-Station-Id: internet
      Framed-IP-Address: 198.51.100.9
      Framed-IPv6-Prefix: 2001:db8:1::/64
      3GPP-IMSI: "001010123456789"
      3GPP-GGSN-Address: 192.0.2.7
    avps:
      Service-Context-Id: 32251@3gpp.org
      Service-Information:
        Subscription-Id/Subscription-Id-Type: [END_USER_E164, END_USER_IMSI]
        Subscription-Id/Subscription-Id-Data: ["15550100", "001010123456789"]
        PS-Information:
          PDP-Address: [198.51.100.9, "2001:db8:1::"]
          GGSN-Address: 192.0.2.7
          Called-Station-Id: internet
          Start-Time: 2025-03-04T09:05:01Z
          Service-Data-Container: []
  - name: the containers add up, through a duplicate and a counter reset
    records:
      - attributes: {Acct-Status-Type: Start}
      - attributes: {Acct-Status-Type: Interim-Update, Acct-Session-Time: 60, Acct-Input-Octets: 1000}
        avps:
          Service-Information/PS-Information/Service-Data-Container:
            {Accounting-Input-Octets: 1000, Time-Usage: 60, Local-Sequence-Number: 1}
      - attributes: {Acct-Status-Type: Interim-Update, Acct-Session-Time: 60, Acct-Input-Octets: 1000}
        outcome: duplicate
      - attributes: {Acct-Status-Type: Interim-Update, Acct-Session-Time: 120, Acct-Input-Octets: 2500}
        avps:
          Service-Information/PS-Information/Service-Data-Container:
            {Accounting-Input-Octets: 1500, Time-Usage: 60, Change-Condition: 4}
      - attributes: {Acct-Status-Type: Stop, Acct-Session-Time: 150, Acct-Input-Octets: 300}
        avps:
          Service-Information/PS-Information/Service-Data-Container:
            {Accounting-Input-Octets: 300, Time-Usage: 30, Change-Condition: 0}
  - name: a reboot is not sent
    attributes: {Acct-Status-Type: Accounting-On}
    outcome: left_out
