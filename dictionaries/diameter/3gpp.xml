<?xml version="1.0" encoding="UTF-8"?>
<!-- 3GPP's RADIUS sub-attributes as AVPs (TS 29.061). -->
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
  </vendor>
</dictionary>
