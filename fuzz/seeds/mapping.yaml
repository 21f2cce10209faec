application: 1
record_type: {Start: START_RECORD, 2: STOP_RECORD, other: EVENT_RECORD}
avps:
  - {avp: Accounting-Input-Octets, from: Acct-Input-Octets, high: Acct-Input-Gigawords}
  - {avp: Host-IP-Address, from: NAS-IP-Address, repeat: true, mandatory: false}
  - {avp: NAS-Port, from: NAS-Port, table: t, when: &w {record_type: STOP_RECORD}}
  - avp: Tunneling
    per: tag
    group:
      - {avp: Tunnel-Type, from: Tunnel-Type, required: true}
      - {avp: Event-Timestamp, value: 5, when: *w}
      - {avp: User-Name, from: 3GPP-IMSI, default: "a\tb"}
unmapped: drop
drop: [Class]
tables: {t: {1: 2, other: 3}}
