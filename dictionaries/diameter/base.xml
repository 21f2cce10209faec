<?xml version="1.0" encoding="UTF-8"?>
<!-- The base protocol (RFC 6733), in Wireshark's dictionary syntax. -->
<dictionary>
  <base>
    <avp name="Host-IP-Address" code="257" mandatory="must"><type type-name="Address"/></avp>
    <avp name="Auth-Application-Id" code="258" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Acct-Application-Id" code="259" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Session-Id" code="263" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Origin-Host" code="264" mandatory="must"><type type-name="DiameterIdentity"/></avp>
    <avp name="Supported-Vendor-Id" code="265" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Vendor-Id" code="266" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Firmware-Revision" code="267" mandatory="mustnot"><type type-name="Unsigned32"/></avp>
    <avp name="Result-Code" code="268" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Product-Name" code="269" mandatory="mustnot"><type type-name="UTF8String"/></avp>
    <avp name="Origin-State-Id" code="278" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Proxy-Host" code="280" mandatory="must"><type type-name="DiameterIdentity"/></avp>
    <avp name="Error-Message" code="281" mandatory="mustnot"><type type-name="UTF8String"/></avp>
    <avp name="Route-Record" code="282" mandatory="must"><type type-name="DiameterIdentity"/></avp>
    <avp name="Destination-Realm" code="283" mandatory="must"><type type-name="DiameterIdentity"/></avp>
    <avp name="Accounting-Sub-Session-Id" code="287" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Destination-Host" code="293" mandatory="must"><type type-name="DiameterIdentity"/></avp>
    <avp name="Error-Reporting-Host" code="294" mandatory="mustnot"><type type-name="DiameterIdentity"/></avp>
    <avp name="Origin-Realm" code="296" mandatory="must"><type type-name="DiameterIdentity"/></avp>
    <avp name="Experimental-Result-Code" code="298" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Accounting-Record-Number" code="485" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Vendor-Specific-Application-Id" code="260" mandatory="must">
      <grouped>
        <gavp name="Vendor-Id"/>
        <gavp name="Auth-Application-Id"/>
        <gavp name="Acct-Application-Id"/>
      </grouped>
    </avp>
    <avp name="Failed-AVP" code="279" mandatory="must">
      <grouped/>
    </avp>
    <avp name="Proxy-Info" code="284" mandatory="must">
      <grouped>
        <gavp name="Proxy-Host"/>
        <gavp name="Proxy-State"/>
      </grouped>
    </avp>
    <avp name="Experimental-Result" code="297" mandatory="must">
      <grouped>
        <gavp name="Vendor-Id"/>
        <gavp name="Experimental-Result-Code"/>
      </grouped>
    </avp>
    <avp name="Disconnect-Cause" code="273" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="REBOOTING" code="0"/>
      <enum name="BUSY" code="1"/>
      <enum name="DO_NOT_WANT_TO_TALK_TO_YOU" code="2"/>
    </avp>
    <avp name="Termination-Cause" code="295" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="DIAMETER_LOGOUT" code="1"/>
      <enum name="DIAMETER_SERVICE_NOT_PROVIDED" code="2"/>
      <enum name="DIAMETER_BAD_ANSWER" code="3"/>
      <enum name="DIAMETER_ADMINISTRATIVE" code="4"/>
      <enum name="DIAMETER_LINK_BROKEN" code="5"/>
      <enum name="DIAMETER_AUTH_EXPIRED" code="6"/>
      <enum name="DIAMETER_USER_MOVED" code="7"/>
      <enum name="DIAMETER_SESSION_TIMEOUT" code="8"/>
      <enum name="USER_REQUEST" code="11"/>
      <enum name="LOST_CARRIER" code="12"/>
      <enum name="LOST_SERVICE" code="13"/>
      <enum name="IDLE_TIMEOUT" code="14"/>
      <enum name="SESSION_TIMEOUT" code="15"/>
      <enum name="ADMIN_RESET" code="16"/>
      <enum name="ADMIN_REBOOT" code="17"/>
      <enum name="PORT_ERROR" code="18"/>
      <enum name="NAS_ERROR" code="19"/>
      <enum name="NAS_REQUEST" code="20"/>
      <enum name="NAS_REBOOT" code="21"/>
      <enum name="PORT_UNNEEDED" code="22"/>
      <enum name="PORT_PREEMPTED" code="23"/>
      <enum name="PORT_SUSPENDED" code="24"/>
      <enum name="SERVICE_UNAVAILABLE" code="25"/>
      <enum name="CALLBACK" code="26"/>
      <enum name="USER_ERROR" code="27"/>
      <enum name="HOST_REQUEST" code="28"/>
      <enum name="SUPPLICANT_RESTART" code="29"/>
      <enum name="REAUTHENTICATION_FAILURE" code="30"/>
      <enum name="PORT_REINIT" code="31"/>
      <enum name="PORT_DISABLED" code="32"/>
    </avp>
    <avp name="Accounting-Record-Type" code="480" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="EVENT_RECORD" code="1"/>
      <enum name="START_RECORD" code="2"/>
      <enum name="INTERIM_RECORD" code="3"/>
      <enum name="STOP_RECORD" code="4"/>
    </avp>
    <avp name="Accounting-Realtime-Required" code="483" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="DELIVER_AND_GRANT" code="1"/>
      <enum name="GRANT_AND_STORE" code="2"/>
      <enum name="GRANT_AND_LOSE" code="3"/>
    </avp>
    <avp name="Redirect-Max-Cache-Time" code="262" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Redirect-Host" code="292" mandatory="must"><type type-name="DiameterURI"/></avp>
    <avp name="Redirect-Host-Usage" code="261" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="DONT_CACHE" code="0"/>
      <enum name="ALL_SESSION" code="1"/>
      <enum name="ALL_REALM" code="2"/>
      <enum name="REALM_AND_APPLICATION" code="3"/>
      <enum name="ALL_APPLICATION" code="4"/>
      <enum name="ALL_HOST" code="5"/>
      <enum name="ALL_USER" code="6"/>
    </avp>
    <!-- Overload control (RFC 7683). -->
    <avp name="OC-Supported-Features" code="621" mandatory="may">
      <grouped>
        <gavp name="OC-Feature-Vector"/>
      </grouped>
    </avp>
    <avp name="OC-Feature-Vector" code="622" mandatory="may"><type type-name="Unsigned64"/></avp>
    <avp name="OC-OLR" code="623" mandatory="may">
      <grouped>
        <gavp name="OC-Sequence-Number"/>
        <gavp name="OC-Report-Type"/>
        <gavp name="OC-Reduction-Percentage"/>
        <gavp name="OC-Validity-Duration"/>
      </grouped>
    </avp>
    <avp name="OC-Sequence-Number" code="624" mandatory="may"><type type-name="Unsigned64"/></avp>
    <avp name="OC-Validity-Duration" code="625" mandatory="may"><type type-name="Unsigned32"/></avp>
    <avp name="OC-Report-Type" code="626" mandatory="may">
      <type type-name="Enumerated"/>
      <enum name="HOST_REPORT" code="0"/>
      <enum name="REALM_REPORT" code="1"/>
    </avp>
    <avp name="OC-Reduction-Percentage" code="627" mandatory="may"><type type-name="Unsigned32"/></avp>
  </base>
</dictionary>
