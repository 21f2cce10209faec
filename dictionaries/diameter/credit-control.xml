<?xml version="1.0" encoding="UTF-8"?>
<!-- The AVPs of RFC 8506 that accounting servers also use. -->
<dictionary>
  <application id="4" name="Credit Control">
    <avp name="CC-Input-Octets" code="412" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="CC-Output-Octets" code="414" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="CC-Time" code="420" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="CC-Total-Octets" code="421" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Rating-Group" code="432" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Service-Identifier" code="439" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Used-Service-Unit" code="446" mandatory="must">
      <grouped>
        <gavp name="CC-Time"/>
        <gavp name="CC-Total-Octets"/>
        <gavp name="CC-Input-Octets"/>
        <gavp name="CC-Output-Octets"/>
      </grouped>
    </avp>
    <avp name="Subscription-Id" code="443" mandatory="must">
      <grouped>
        <gavp name="Subscription-Id-Type"/>
        <gavp name="Subscription-Id-Data"/>
      </grouped>
    </avp>
    <avp name="Subscription-Id-Data" code="444" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Subscription-Id-Type" code="450" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="END_USER_E164" code="0"/>
      <enum name="END_USER_IMSI" code="1"/>
      <enum name="END_USER_SIP_URI" code="2"/>
      <enum name="END_USER_NAI" code="3"/>
      <enum name="END_USER_PRIVATE" code="4"/>
    </avp>
    <avp name="User-Equipment-Info" code="458" mandatory="may">
      <grouped>
        <gavp name="User-Equipment-Info-Type"/>
        <gavp name="User-Equipment-Info-Value"/>
      </grouped>
    </avp>
    <avp name="User-Equipment-Info-Type" code="459" mandatory="may">
      <type type-name="Enumerated"/>
      <enum name="IMEISV" code="0"/>
      <enum name="MAC" code="1"/>
      <enum name="EUI64" code="2"/>
      <enum name="MODIFIED_EUI64" code="3"/>
    </avp>
    <avp name="User-Equipment-Info-Value" code="460" mandatory="may"><type type-name="OctetString"/></avp>
    <avp name="Service-Context-Id" code="461" mandatory="must"><type type-name="UTF8String"/></avp>
  </application>
</dictionary>
