<?xml version="1.0" encoding="UTF-8"?>
<!-- AVPs that share their code with a RADIUS attribute, and the rest of RFC 4005's accounting. -->
<dictionary>
  <application id="1" name="NASREQ">
    <avp name="User-Name" code="1" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="NAS-IP-Address" code="4" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="NAS-Port" code="5" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Service-Type" code="6" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="Login-User" code="1"/>
      <enum name="Framed-User" code="2"/>
      <enum name="Callback-Login-User" code="3"/>
      <enum name="Callback-Framed-User" code="4"/>
      <enum name="Outbound-User" code="5"/>
      <enum name="Administrative-User" code="6"/>
      <enum name="NAS-Prompt-User" code="7"/>
      <enum name="Authenticate-Only" code="8"/>
      <enum name="Callback-NAS-Prompt" code="9"/>
      <enum name="Call-Check" code="10"/>
      <enum name="Callback-Administrative" code="11"/>
      <enum name="Authorize-Only" code="17"/>
    </avp>
    <avp name="Framed-Protocol" code="7" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="PPP" code="1"/>
      <enum name="SLIP" code="2"/>
      <enum name="ARAP" code="3"/>
      <enum name="Gandalf-SLML" code="4"/>
      <enum name="Xylogics-IPX-SLIP" code="5"/>
      <enum name="X.75-Synchronous" code="6"/>
      <enum name="GPRS-PDP-Context" code="7"/>
    </avp>
    <avp name="Framed-IP-Address" code="8" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Framed-IP-Netmask" code="9" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Framed-Routing" code="10" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="None" code="0"/>
      <enum name="Broadcast" code="1"/>
      <enum name="Listen" code="2"/>
      <enum name="Broadcast-Listen" code="3"/>
    </avp>
    <avp name="Filter-Id" code="11" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Framed-MTU" code="12" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Framed-Compression" code="13" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="None" code="0"/>
      <enum name="Van-Jacobson-TCP-IP" code="1"/>
      <enum name="IPX-Header-Compression" code="2"/>
      <enum name="Stac-LZS" code="3"/>
    </avp>
    <avp name="Login-IP-Host" code="14" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Login-Service" code="15" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="Telnet" code="0"/>
      <enum name="Rlogin" code="1"/>
      <enum name="TCP-Clear" code="2"/>
      <enum name="PortMaster" code="3"/>
      <enum name="LAT" code="4"/>
      <enum name="X25-PAD" code="5"/>
      <enum name="X25-T3POS" code="6"/>
      <enum name="TCP-Clear-Quiet" code="8"/>
    </avp>
    <avp name="Login-TCP-Port" code="16" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Reply-Message" code="18" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Callback-Number" code="19" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Callback-Id" code="20" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Framed-Route" code="22" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="State" code="24" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Class" code="25" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Session-Timeout" code="27" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Idle-Timeout" code="28" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Called-Station-Id" code="30" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Calling-Station-Id" code="31" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="NAS-Identifier" code="32" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Proxy-State" code="33" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Login-LAT-Service" code="34" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Login-LAT-Node" code="35" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Login-LAT-Group" code="36" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Framed-AppleTalk-Link" code="37" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Framed-AppleTalk-Network" code="38" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Framed-AppleTalk-Zone" code="39" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="CHAP-Challenge" code="60" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="NAS-Port-Type" code="61" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="Async" code="0"/>
      <enum name="Sync" code="1"/>
      <enum name="ISDN" code="2"/>
      <enum name="ISDN-V120" code="3"/>
      <enum name="ISDN-V110" code="4"/>
      <enum name="Virtual" code="5"/>
      <enum name="PIAFS" code="6"/>
      <enum name="HDLC-Clear-Channel" code="7"/>
      <enum name="X.25" code="8"/>
      <enum name="X.75" code="9"/>
      <enum name="G.3-Fax" code="10"/>
      <enum name="SDSL" code="11"/>
      <enum name="ADSL-CAP" code="12"/>
      <enum name="ADSL-DMT" code="13"/>
      <enum name="IDSL" code="14"/>
      <enum name="Ethernet" code="15"/>
      <enum name="xDSL" code="16"/>
      <enum name="Cable" code="17"/>
      <enum name="Wireless-Other" code="18"/>
      <enum name="Wireless-802.11" code="19"/>
      <enum name="Token-Ring" code="20"/>
      <enum name="FDDI" code="21"/>
      <enum name="PPPoA" code="30"/>
      <enum name="PPPoEoA" code="31"/>
      <enum name="PPPoEoE" code="32"/>
      <enum name="PPPoEoVLAN" code="33"/>
      <enum name="PPPoEoQinQ" code="34"/>
    </avp>
    <avp name="Port-Limit" code="62" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Login-LAT-Port" code="63" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Acct-Delay-Time" code="41" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Acct-Session-Id" code="44" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Acct-Authentic" code="45" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="RADIUS" code="1"/>
      <enum name="Local" code="2"/>
      <enum name="Remote" code="3"/>
      <enum name="Diameter" code="4"/>
    </avp>
    <avp name="Acct-Session-Time" code="46" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Acct-Multi-Session-Id" code="50" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Acct-Link-Count" code="51" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Tunnel-Type" code="64" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="PPTP" code="1"/>
      <enum name="L2F" code="2"/>
      <enum name="L2TP" code="3"/>
      <enum name="ATMP" code="4"/>
      <enum name="VTP" code="5"/>
      <enum name="AH" code="6"/>
      <enum name="IP" code="7"/>
      <enum name="MIN-IP" code="8"/>
      <enum name="ESP" code="9"/>
      <enum name="GRE" code="10"/>
      <enum name="DVS" code="11"/>
      <enum name="IP-in-IP" code="12"/>
      <enum name="VLAN" code="13"/>
    </avp>
    <avp name="Tunnel-Medium-Type" code="65" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="IPv4" code="1"/>
      <enum name="IPv6" code="2"/>
      <enum name="NSAP" code="3"/>
      <enum name="HDLC" code="4"/>
      <enum name="BBN-1822" code="5"/>
      <enum name="IEEE-802" code="6"/>
      <enum name="E.163" code="7"/>
      <enum name="E.164" code="8"/>
    </avp>
    <avp name="Tunnel-Client-Endpoint" code="66" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Tunnel-Server-Endpoint" code="67" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Acct-Tunnel-Connection" code="68" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Tunnel-Private-Group-Id" code="81" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Tunnel-Assignment-Id" code="82" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Tunnel-Preference" code="83" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Acct-Tunnel-Packets-Lost" code="86" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="Tunnel-Client-Auth-Id" code="90" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Tunnel-Server-Auth-Id" code="91" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Event-Timestamp" code="55" mandatory="must"><type type-name="Time"/></avp>
    <avp name="Connect-Info" code="77" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Acct-Interim-Interval" code="85" mandatory="must"><type type-name="Unsigned32"/></avp>
    <avp name="NAS-Port-Id" code="87" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Framed-Pool" code="88" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="NAS-IPv6-Address" code="95" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Framed-Interface-Id" code="96" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Framed-IPv6-Prefix" code="97" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Login-IPv6-Host" code="98" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Framed-IPv6-Route" code="99" mandatory="must"><type type-name="UTF8String"/></avp>
    <avp name="Framed-IPv6-Pool" code="100" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Delegated-IPv6-Prefix" code="123" mandatory="must"><type type-name="OctetString"/></avp>
    <avp name="Framed-IPv6-Address" code="168" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="DNS-Server-IPv6-Address" code="169" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="Route-IPv6-Information" code="170" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="Delegated-IPv6-Prefix-Pool" code="171" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="Stateful-IPv6-Address-Pool" code="172" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="Chargeable-User-Identity" code="89" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="Operator-Name" code="126" mandatory="mustnot"><type type-name="OctetString"/></avp>
    <avp name="Accounting-Input-Octets" code="363" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Accounting-Output-Octets" code="364" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Accounting-Input-Packets" code="365" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Accounting-Output-Packets" code="366" mandatory="must"><type type-name="Unsigned64"/></avp>
    <avp name="Tunneling" code="401" mandatory="must">
      <grouped>
        <gavp name="Tunnel-Type"/>
        <gavp name="Tunnel-Medium-Type"/>
        <gavp name="Tunnel-Client-Endpoint"/>
        <gavp name="Tunnel-Server-Endpoint"/>
        <gavp name="Tunnel-Preference"/>
        <gavp name="Tunnel-Client-Auth-Id"/>
        <gavp name="Tunnel-Server-Auth-Id"/>
        <gavp name="Tunnel-Assignment-Id"/>
        <gavp name="Tunnel-Private-Group-Id"/>
      </grouped>
    </avp>
    <avp name="Origin-AAA-Protocol" code="408" mandatory="must">
      <type type-name="Enumerated"/>
      <enum name="RADIUS" code="1"/>
    </avp>
  </application>
</dictionary>
