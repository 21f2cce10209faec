# SIP calls to 3GPP Rf with IMS-Information (TS 32.299), from the RADIUS accounting of Kamailio,
# OpenSIPS or a Cisco voice gateway. See docs/profiles.md for what is unconfirmed.
#
# To change a little, write a file with `extends: builtin:sip-rf-ims` and only the entries of
# `dictionary`, `values` or `time_zones` that differ.

application: 3

# A SIP proxy reports as Failed (15) whatever is outside a call, even a successful REGISTER.
record_type:
  Start: START_RECORD
  Interim-Update: INTERIM_RECORD
  Stop: STOP_RECORD
  other: EVENT_RECORD

# A Stop that no Start came before: a CANCEL, or a whole call from OpenSIPS in CDR mode.
as_event: {Acct-Status-Type: Stop, proxy-method: [CANCEL, INVITE], not: {Class: "radiam:Made-Up"}}

# A Cisco gateway reports each leg of a call. To send only the IP legs, add to this list:
#   - {call-type: Telephony}
leave_out:
  - {Acct-Status-Type: [Accounting-On, Accounting-Off]}

# These numbers are each site's choice: compare them with your proxy's RADIUS dictionary.
dictionary: |
  # Kamailio
  ATTRIBUTE  Sip-Method                  101  integer
  ATTRIBUTE  Sip-Response-Code           102  integer
  ATTRIBUTE  Sip-Translated-Request-URI  107  string
  # Event-Timestamp as `seconds.micros`, with rad_time_mode 1
  ATTRIBUTE  Sip-Event-Time              55   string
  # OpenSIPS
  ATTRIBUTE  OpenSIPS-Method             204  integer
  ATTRIBUTE  OpenSIPS-Response-Code      205  integer
  ATTRIBUTE  OpenSIPS-Call-Duration      227  integer
  ATTRIBUTE  OpenSIPS-Call-Created       229  integer

# The names that a Cisco gateway's `clock timezone` may put in its times. UTC and GMT are known.
# A name that several countries use, such as CST, IST or BST, is yours to add.
time_zones:
  {WET: "+00:00", WEST: "+01:00", CET: "+01:00", CEST: "+02:00", EET: "+02:00", EEST: "+03:00",
   EST: "-05:00", EDT: "-04:00", CDT: "-05:00", MST: "-07:00", MDT: "-06:00", PST: "-08:00",
   PDT: "-07:00"}

values:
  # Many servers want the release, MCC and MNC in front: 001.001.12.32260@3gpp.org.
  service-context: {value: 32260@3gpp.org}
  node: {value: MGCF, when: {has: from-cisco}}
  call-id: [{from: Cisco-AVPair, key: call-id}, Acct-Session-Id]

  # A proxy sends these only if told to: have it put From and To in the two station ids.
  caller: [Calling-Station-Id, User-Name]
  callee: [Called-Station-Id, Sip-Translated-Request-URI]
  caller-uri:
    - {from: caller, match: &uri '(?i)<((?:sips?|tel):[^>]+)>|((?:sips?|tel):[^;\s]+)'}
    - {template: "tel:{caller}", when: {caller: {match: &number '^\+?[0-9*#]+$'}}}
    - {template: "sip:{caller}"}
  callee-uri:
    - {from: callee, match: *uri}
    - {template: "tel:{callee}", when: {callee: {match: *number}}}
    - {template: "sip:{callee}"}

  # Kamailio and OpenSIPS
  proxy-method:
    - {from: Sip-Method, table: kamailio-method}
    - {from: OpenSIPS-Method, table: opensips-method}
  response: [Sip-Response-Code, OpenSIPS-Response-Code]

  # Cisco
  from-cisco: [h323-conf-id, h323-call-origin, h323-setup-time, h323-disconnect-cause]
  call-type: {from: h323-call-type, key: h323-call-type}
  setup: {from: h323-setup-time, key: h323-setup-time}
  connect: {from: h323-connect-time, key: h323-connect-time}
  disconnect: {from: h323-disconnect-time, key: h323-disconnect-time}
  q850: {from: h323-disconnect-cause, key: h323-disconnect-cause, as: hex-number}
  unanswered: {from: from-cisco, when: {Acct-Status-Type: Stop, Acct-Session-Time: 0}}
  hung-up: {from: from-cisco, when: {Acct-Status-Type: Stop, lacks: unanswered}}

  method:
    - proxy-method
    - {value: BYE, when: {has: hung-up}}
    - {value: INVITE, when: {has: from-cisco}}
  # A proxy gives one time for a transaction, which then stands for both request and response.
  request-time:
    - {from: disconnect, when: {has: hung-up}}
    - {from: setup, when: {lacks: hung-up}}
    - Sip-Event-Time
  response-time:
    - {from: disconnect, when: {Acct-Status-Type: Stop}}
    - {from: connect, when: {not: {Acct-Status-Type: Stop}}}
    - Sip-Event-Time
  cause:
    - {value: 1, when: {Class: "radiam:Made-Up"}} # unspecified error
    - {from: q850, table: q850-to-sip, default: 2, when: {has: unanswered}} # 2: setup failed
    - {from: q850, table: q850-after-answer}
    - {value: 0, when: {Acct-Status-Type: Stop, not: {proxy-method: CANCEL}}} # normal end
    - {value: -1, when: {response: 200}} # successful transaction
    - {template: "-{response}", as: number, when: {response: {match: "^[23]..$"}}}
    - response

avps:
  - {avp: User-Name, from: User-Name}
  - {avp: Event-Timestamp, from: [{from: Sip-Event-Time, as: time}, Event-Timestamp]}
  - {avp: Service-Context-Id, from: service-context}
  - avp: Service-Information
    group:
      - avp: Subscription-Id
        group:
          - avp: Subscription-Id-Type
            from: {value: END_USER_E164, when: {caller-uri: {match: "(?i)^tel:"}}}
            default: END_USER_SIP_URI
          - avp: Subscription-Id-Data
            from: caller-uri
            match: '(?i)^tel:\+?([^;]+)|(.+)'
            required: true
      - avp: IMS-Information
        group:
          - avp: Event-Type
            group:
              - {avp: SIP-Method, from: method}
          - {avp: Role-Of-Node, from: h323-call-origin, key: h323-call-origin, table: role}
          - {avp: Node-Functionality, from: node, default: S-CSCF}
          - {avp: User-Session-Id, from: call-id}
          - {avp: Calling-Party-Address, from: caller-uri}
          - {avp: Called-Party-Address, from: callee-uri}
          - avp: Time-Stamps
            group:
              - avp: SIP-Request-Timestamp
                from: [{from: request-time, as: time}, OpenSIPS-Call-Created, Event-Timestamp]
              - avp: SIP-Response-Timestamp
                from:
                  - {from: response-time, as: time}
                  - {from: Event-Timestamp, when: {lacks: from-cisco}}
              - {avp: SIP-Request-Timestamp-Fraction, from: request-time, as: milliseconds}
              - {avp: SIP-Response-Timestamp-Fraction, from: response-time, as: milliseconds}
          - {avp: IMS-Charging-Identifier, from: h323-conf-id, key: h323-conf-id}
          - {avp: Cause-Code, from: cause, when: {record_type: [STOP_RECORD, EVENT_RECORD]}}
  # Not part of Rf. Where the source counts the seconds of talk, this is the only AVP that has them.
  - {avp: Acct-Session-Time, from: [Acct-Session-Time, OpenSIPS-Call-Duration], mandatory: false}

unmapped: drop

tables:
  kamailio-method:
    {1: INVITE, 2: CANCEL, 4: ACK, 8: BYE, 16: INFO, 32: REGISTER, 64: SUBSCRIBE, 128: NOTIFY,
     256: MESSAGE, 512: OPTIONS, 1024: PRACK, 2048: UPDATE, 4096: REFER, 8192: PUBLISH}
  opensips-method:
    {1: INVITE, 2: CANCEL, 4: ACK, 8: BYE, 16: INFO, 32: OPTIONS, 64: UPDATE, 128: REGISTER,
     256: MESSAGE, 512: SUBSCRIBE, 1024: NOTIFY, 2048: PRACK, 4096: REFER, 8192: PUBLISH}
  role: {originate: ORIGINATING_ROLE, answer: TERMINATING_ROLE}
  q850-after-answer: {16: 0, 31: 0, other: 1}
  q850-to-sip: # after RFC 3398
    {1: 404, 2: 404, 3: 404, 17: 486, 18: 408, 19: 480, 20: 480, 21: 403, 22: 410, 27: 502,
     28: 484, 29: 501, 31: 480, 34: 503, 38: 503, 41: 503, 42: 503, 47: 503, 102: 504}

examples:
  - name: Kamailio, a call from INVITE to BYE
    records:
      - attributes:
          Acct-Status-Type: Start
          Acct-Session-Id: a84b4c76e66710@pc33.example.org
          Sip-Method: 1
          Sip-Response-Code: 200
          Sip-Event-Time: "1741079101.250000"
          Calling-Station-Id: Alice <sip:alice@example.org>;tag=1928
          Called-Station-Id: sip:bob@example.com
        avps:
          Accounting-Record-Type: START_RECORD
          Event-Timestamp: 2025-03-04T09:05:01Z
          Service-Information/IMS-Information:
            Event-Type/SIP-Method: INVITE
            User-Session-Id: a84b4c76e66710@pc33.example.org
            Calling-Party-Address: sip:alice@example.org
            Called-Party-Address: sip:bob@example.com
            Time-Stamps/SIP-Response-Timestamp: 2025-03-04T09:05:01Z
            Time-Stamps/SIP-Response-Timestamp-Fraction: 250
            Cause-Code: []
      - attributes:
          Acct-Status-Type: Stop
          Acct-Session-Id: a84b4c76e66710@pc33.example.org
          Sip-Method: 8
          Sip-Response-Code: 200
          Event-Timestamp: 1741079161
        avps:
          Accounting-Record-Type: STOP_RECORD
          Accounting-Record-Number: 1
          Service-Information/IMS-Information:
            Event-Type/SIP-Method: BYE
            Time-Stamps/SIP-Request-Timestamp: 2025-03-04T09:06:01Z
            Cause-Code: 0
  - name: a made-up Stop, which repeats the attributes of the INVITE
    attributes: {Acct-Status-Type: Stop, Sip-Method: 1, Class: "radiam:Made-Up"}
    avps: {Accounting-Record-Type: STOP_RECORD, Service-Information/IMS-Information/Cause-Code: 1}
  - name: Kamailio, a busy callee and a redirect
    records:
      - attributes: {Acct-Status-Type: Failed, Sip-Method: 1, Sip-Response-Code: 486}
        avps:
          Accounting-Record-Type: EVENT_RECORD
          Service-Information/IMS-Information/Cause-Code: 486
      - attributes: {Acct-Status-Type: Failed, Sip-Method: 1, Sip-Response-Code: 302}
        avps: {Service-Information/IMS-Information/Cause-Code: -302}
  - name: OpenSIPS, a registration
    attributes: {Acct-Status-Type: Failed, OpenSIPS-Method: 128, OpenSIPS-Response-Code: 200}
    avps:
      Service-Information/IMS-Information: {Event-Type/SIP-Method: REGISTER, Cause-Code: -1}
  - name: OpenSIPS, a whole call in CDR mode
    attributes:
      Acct-Status-Type: Stop
      OpenSIPS-Method: 1
      OpenSIPS-Response-Code: 200
      OpenSIPS-Call-Created: 1741079095
      Event-Timestamp: 1741079101
      OpenSIPS-Call-Duration: 60
    avps:
      Accounting-Record-Type: EVENT_RECORD
      Acct-Session-Time: 60
      Service-Information/IMS-Information:
        Time-Stamps/SIP-Request-Timestamp: 2025-03-04T09:04:55Z
        Time-Stamps/SIP-Response-Timestamp: 2025-03-04T09:05:01Z
        Cause-Code: 0
  - name: Cisco, the end of a call
    attributes:
      Acct-Status-Type: Stop
      Acct-Session-Time: 60
      Calling-Station-Id: "15550100"
      Called-Station-Id: "+15550199"
      Cisco-AVPair: [session-protocol=sipv2, call-id=5A1B@192.0.2.7]
      h323-call-origin: h323-call-origin=originate
      h323-setup-time: h323-setup-time=*10:04:55.000 CET Tue Mar 4 2025
      h323-disconnect-time: h323-disconnect-time=*10:06:01.750 CET Tue Mar 4 2025
      h323-disconnect-cause: h323-disconnect-cause=10
    avps:
      Service-Information:
        Subscription-Id: {Subscription-Id-Type: END_USER_E164, Subscription-Id-Data: "15550100"}
        IMS-Information:
          Event-Type/SIP-Method: BYE
          Node-Functionality: MGCF
          Role-Of-Node: ORIGINATING_ROLE
          User-Session-Id: 5A1B@192.0.2.7
          Called-Party-Address: tel:+15550199
          Time-Stamps/SIP-Request-Timestamp: 2025-03-04T09:06:01Z
          Time-Stamps/SIP-Request-Timestamp-Fraction: 750
          Cause-Code: 0
  - name: Cisco, a busy callee
    attributes:
      Acct-Status-Type: Stop
      Acct-Session-Time: 0
      h323-disconnect-cause: h323-disconnect-cause=11
    avps:
      Service-Information/IMS-Information: {Event-Type/SIP-Method: INVITE, Cause-Code: 486}
