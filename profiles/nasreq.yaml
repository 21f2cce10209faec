# The NAS application (NASREQ), RFC 7155.
#
# Its ACR has the AVPs of the default mapping, which `radiam profile default` prints. The
# application differs: the header and Acct-Application-Id say 1 (section 1.6), and the CER also
# offers Auth-Application-Id 1 (section 1.4).

extends: builtin:default
application: 1

# A row here replaces the default's row for the same AVP, or is added:
# avps:
#   - {avp: User-Name, from: [Chargeable-User-Identity, User-Name]}

examples:
  - name: a session from Start to Stop
    records:
      - attributes: {Acct-Status-Type: Start, User-Name: alice, NAS-Port-Type: Ethernet}
        avps:
          Acct-Application-Id: 1
          Accounting-Record-Type: START_RECORD
          Accounting-Record-Number: 0
          Origin-AAA-Protocol: RADIUS
          NAS-Port-Type: 15
      - attributes:
          Acct-Status-Type: Stop
          User-Name: alice
          Acct-Session-Time: 60
          Acct-Output-Octets: 7
          Acct-Output-Gigawords: 2
          Acct-Terminate-Cause: User-Request
        avps:
          Accounting-Record-Type: STOP_RECORD
          Accounting-Record-Number: 1
          Acct-Session-Time: 60
          Accounting-Output-Octets: 8589934599
          Termination-Cause: USER_REQUEST
