# 3GPP Gi/SGi accounting from a GGSN or P-GW (TS 29.061 clause 16a).
#
# The ACR is that of the default mapping, with the 3GPP sub-attributes as AVPs of vendor 10415
# under their own numbers. See docs/profiles.md for what is unconfirmed.

extends: builtin:default
application: 3 # or 1, for a server that takes these records under NASREQ

# If the NAS has the IMSI elsewhere, say where:
# values:
#   3GPP-IMSI: {from: Cisco-AVPair, key: imsi}

# The M bit is clear. Add `mandatory: true` to a row if the server insists on it.
avps:
  - {avp: 3GPP-IMSI, from: 3GPP-IMSI}
  - {avp: 3GPP-Charging-Id, from: 3GPP-Charging-Id}
  - {avp: 3GPP-PDP-Type, from: 3GPP-PDP-Type}
  - {avp: 3GPP-CG-Address, from: 3GPP-CG-Address}
  - {avp: 3GPP-GPRS-Negotiated-QoS-Profile, from: 3GPP-GPRS-Negotiated-QoS-Profile}
  - {avp: 3GPP-SGSN-Address, from: 3GPP-SGSN-Address}
  - {avp: 3GPP-GGSN-Address, from: 3GPP-GGSN-Address}
  - {avp: 3GPP-IMSI-MCC-MNC, from: 3GPP-IMSI-MCC-MNC}
  - {avp: 3GPP-GGSN-MCC-MNC, from: 3GPP-GGSN-MCC-MNC}
  - {avp: 3GPP-NSAPI, from: 3GPP-NSAPI}
  - {avp: 3GPP-Session-Stop-Indicator, from: 3GPP-Session-Stop-Indicator}
  - {avp: 3GPP-Selection-Mode, from: 3GPP-Selection-Mode}
  - {avp: 3GPP-Charging-Characteristics, from: 3GPP-Charging-Characteristics}
  - {avp: 3GPP-CG-IPv6-Address, from: 3GPP-CG-IPv6-Address}
  - {avp: 3GPP-SGSN-IPv6-Address, from: 3GPP-SGSN-IPv6-Address}
  - {avp: 3GPP-GGSN-IPv6-Address, from: 3GPP-GGSN-IPv6-Address}
  - {avp: 3GPP-SGSN-MCC-MNC, from: 3GPP-SGSN-MCC-MNC}
  - {avp: 3GPP-IMEISV, from: 3GPP-IMEISV}
  - {avp: 3GPP-RAT-Type, from: 3GPP-RAT-Type}
  - {avp: 3GPP-User-Location-Info, from: 3GPP-User-Location-Info}
  - {avp: 3GPP-MS-TimeZone, from: 3GPP-MS-TimeZone}
  - {avp: 3GPP-CAMEL-Charging-Info, from: 3GPP-CAMEL-Charging-Info}
  - {avp: 3GPP-Packet-Filter, from: 3GPP-Packet-Filter, repeat: true}
  - {avp: 3GPP-Negotiated-DSCP, from: 3GPP-Negotiated-DSCP}

examples:
  - name: the sub-attributes keep their values, and addresses have no family
    attributes:
      Acct-Status-Type: Stop
      Called-Station-Id: internet
      Calling-Station-Id: "15550100"
      Acct-Input-Octets: 1000
      3GPP-IMSI: "001010123456789"
      3GPP-Charging-Id: 305419896
      3GPP-PDP-Type: IPv4v6
      3GPP-GGSN-Address: 192.0.2.7
      3GPP-RAT-Type: 6
      3GPP-Session-Stop-Indicator: 255
    avps:
      Called-Station-Id: internet
      Accounting-Input-Octets: 1000
      3GPP-IMSI: "001010123456789"
      3GPP-Charging-Id: "0x12345678"
      3GPP-PDP-Type: 3
      3GPP-GGSN-Address: "0xc0000207"
      3GPP-RAT-Type: "0x06"
      3GPP-Session-Stop-Indicator: "0xff"
