<?xml version="1.0" encoding="UTF-8"?>
<!-- 3GPP's RADIUS sub-attributes as AVPs (TS 29.061), and the AVPs of offline charging (TS 32.299). -->
<dictionary>
  <vendor vendor-id="TGPP" code="10415" name="3GPP">
    <avp name="3GPP-IMSI" code="1" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-Charging-Id" code="2" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-PDP-Type" code="3" mandatory="may" vendor-id="TGPP" vendor-bit="must">
      <type type-name="Enumerated"/>
      <enum name="IPv4" code="0"/>
      <enum name="PPP" code="1"/>
      <enum name="IPv6" code="2"/>
      <enum name="IPv4v6" code="3"/>
    </avp>
    <avp name="3GPP-CG-Address" code="4" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-GPRS-Negotiated-QoS-Profile" code="5" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-SGSN-Address" code="6" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-GGSN-Address" code="7" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-IMSI-MCC-MNC" code="8" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-GGSN-MCC-MNC" code="9" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-NSAPI" code="10" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-Session-Stop-Indicator" code="11" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-Selection-Mode" code="12" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-Charging-Characteristics" code="13" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-CG-IPv6-Address" code="14" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-SGSN-IPv6-Address" code="15" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-GGSN-IPv6-Address" code="16" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-SGSN-MCC-MNC" code="18" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="3GPP-IMEISV" code="20" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-RAT-Type" code="21" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-User-Location-Info" code="22" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-MS-TimeZone" code="23" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-CAMEL-Charging-Info" code="24" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-Packet-Filter" code="25" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>
    <avp name="3GPP-Negotiated-DSCP" code="26" mandatory="may" vendor-id="TGPP" vendor-bit="must"><type type-name="OctetString"/></avp>

    <!-- Rf. A group lists its main members only. -->
    <avp name="Event-Type" code="823" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="SIP-Method"/>
      </grouped>
    </avp>
    <avp name="SIP-Method" code="824" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="Role-Of-Node" code="829" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <type type-name="Enumerated"/>
      <enum name="ORIGINATING_ROLE" code="0"/>
      <enum name="TERMINATING_ROLE" code="1"/>
    </avp>
    <avp name="User-Session-Id" code="830" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="Calling-Party-Address" code="831" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="Called-Party-Address" code="832" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="Time-Stamps" code="833" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="SIP-Request-Timestamp"/>
        <gavp name="SIP-Response-Timestamp"/>
        <gavp name="SIP-Request-Timestamp-Fraction"/>
        <gavp name="SIP-Response-Timestamp-Fraction"/>
      </grouped>
    </avp>
    <avp name="SIP-Request-Timestamp" code="834" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="SIP-Response-Timestamp" code="835" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="Inter-Operator-Identifier" code="838" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="Originating-IOI"/>
        <gavp name="Terminating-IOI"/>
      </grouped>
    </avp>
    <avp name="Originating-IOI" code="839" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="Terminating-IOI" code="840" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="IMS-Charging-Identifier" code="841" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="CG-Address" code="846" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Address"/></avp>
    <avp name="GGSN-Address" code="847" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Address"/></avp>
    <avp name="Served-Party-IP-Address" code="848" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Address"/></avp>
    <avp name="Cause-Code" code="861" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Integer32"/></avp>
    <avp name="Node-Functionality" code="862" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <type type-name="Enumerated"/>
      <enum name="S-CSCF" code="0"/>
      <enum name="P-CSCF" code="1"/>
      <enum name="I-CSCF" code="2"/>
      <enum name="MRFC" code="3"/>
      <enum name="MGCF" code="4"/>
      <enum name="BGCF" code="5"/>
      <enum name="AS" code="6"/>
      <enum name="IBCF" code="7"/>
      <enum name="S-GW" code="8"/>
      <enum name="P-GW" code="9"/>
    </avp>
    <avp name="Service-Information" code="873" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="Subscription-Id"/>
        <gavp name="PS-Information"/>
        <gavp name="IMS-Information"/>
      </grouped>
    </avp>
    <avp name="PS-Information" code="874" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="3GPP-Charging-Id"/>
        <gavp name="PDP-Address"/>
        <gavp name="Called-Station-Id"/>
        <gavp name="Service-Data-Container"/>
      </grouped>
    </avp>
    <avp name="IMS-Information" code="876" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="Event-Type"/>
        <gavp name="Node-Functionality"/>
        <gavp name="User-Session-Id"/>
        <gavp name="Time-Stamps"/>
        <gavp name="Cause-Code"/>
      </grouped>
    </avp>
    <avp name="PDP-Address" code="1227" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Address"/></avp>
    <avp name="SGSN-Address" code="1228" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Address"/></avp>
    <avp name="Requested-Party-Address" code="1251" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="Change-Condition" code="2037" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Integer32"/></avp>
    <avp name="Change-Time" code="2038" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="Service-Data-Container" code="2040" mandatory="must" vendor-id="TGPP" vendor-bit="must">
      <grouped>
        <gavp name="Accounting-Input-Octets"/>
        <gavp name="Accounting-Output-Octets"/>
        <gavp name="Local-Sequence-Number"/>
        <gavp name="Rating-Group"/>
        <gavp name="Change-Time"/>
        <gavp name="Time-Usage"/>
        <gavp name="Change-Condition"/>
      </grouped>
    </avp>
    <avp name="Start-Time" code="2041" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="Stop-Time" code="2042" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="Time-First-Usage" code="2043" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="Time-Last-Usage" code="2044" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Time"/></avp>
    <avp name="Time-Usage" code="2045" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Unsigned32"/></avp>
    <avp name="Local-Sequence-Number" code="2063" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Unsigned32"/></avp>
    <avp name="Node-Id" code="2064" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="UTF8String"/></avp>
    <avp name="SIP-Request-Timestamp-Fraction" code="2301" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Unsigned32"/></avp>
    <avp name="SIP-Response-Timestamp-Fraction" code="2302" mandatory="must" vendor-id="TGPP" vendor-bit="must"><type type-name="Unsigned32"/></avp>
  </vendor>
</dictionary>
