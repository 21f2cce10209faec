<?xml version="1.0" encoding="UTF-8"?>
<!-- The AVPs of RFC 8506 that accounting servers also use. -->
<dictionary>
  <application id="4" name="Credit Control">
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
    <avp name="Service-Context-Id" code="461" mandatory="must"><type type-name="UTF8String"/></avp>
  </application>
</dictionary>
