"""An accounting server on python-diameter. README.md beside this file describes its output."""

import argparse
import json
import logging
import os
import socket
import sys
import time
from datetime import UTC, datetime

from diameter.message import Message, MessageHeader, constants
from diameter.message.avp import Avp
from diameter.message.commands import AccountingRequest
from diameter.node import Node
from diameter.node.application import Application

BASE_ACCOUNTING = 3
SUCCESS = 2001
REDIRECT_INDICATION = 3006
# The library gives these as bytes, but a DiameterIdentity is text.
IDENTITIES = {"Origin-Host", "Origin-Realm", "Destination-Host", "Destination-Realm"}


def keep_avps_as_received() -> None:
    """The library sorts an ACR's AVPs into fields, which loses their order and flags."""
    sort_into_fields = AccountingRequest.__post_init__

    def post_init(request: AccountingRequest) -> None:
        request.received_avps = list(request.avps)
        sort_into_fields(request)

    AccountingRequest.__post_init__ = post_init


def describe(avp: Avp, errors: list[str]) -> dict:
    try:
        value = avp.value
    except Exception as error:  # noqa: BLE001 - The library raises several kinds.
        errors.append(f"{avp.code}: {error}")
        value = avp.payload
    match value:
        case list():
            value = [describe(member, errors) for member in value]
        case bytes():
            value = value.decode() if avp.name in IDENTITIES else value.hex()
        case datetime():
            value = value.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        case (_family, address):
            value = address
    return {
        "name": None if avp.name == "Unknown" else avp.name,
        "code": avp.code,
        "vendor": avp.vendor_id,
        "mandatory": avp.is_mandatory,
        "value": value,
    }


class Accounting(Application):
    """Handles each request in the connection's thread, so that the lines keep their order."""

    redirect_to: str | None = None

    def redirect(self, request: AccountingRequest) -> None:
        header = MessageHeader.from_bytes(request.header.as_bytes())
        header.is_request, header.is_retransmit, header.is_error = False, False, True
        values = {
            constants.AVP_SESSION_ID: request.session_id,
            constants.AVP_ORIGIN_HOST: self.node.origin_host.encode(),
            constants.AVP_ORIGIN_REALM: self.node.realm_name.encode(),
            constants.AVP_RESULT_CODE: REDIRECT_INDICATION,
            constants.AVP_REDIRECT_HOST: self.redirect_to,
        }
        self.send_answer(Message(header, [Avp.new(code, value=v) for code, v in values.items()]))

    def handle_request(self, message: AccountingRequest) -> None:
        errors: list[str] = []
        line = {
            "application": message.header.application_id,
            "end_to_end": message.header.end_to_end_identifier,
            "retransmitted": message.header.is_retransmit,
            "avps": [describe(avp, errors) for avp in message.received_avps],
            "errors": errors,
            "arrival_ns": time.monotonic_ns(),
        }
        print(json.dumps(line), flush=True)
        if self.redirect_to:
            self.redirect(message)
            return
        answer = self.generate_answer(message, result_code=SUCCESS)
        answer.accounting_record_type = message.accounting_record_type
        answer.accounting_record_number = message.accounting_record_number
        self.send_answer(answer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("--name", default="python.example.net", help="its Origin-Host")
    parser.add_argument("--redirect-to", metavar="URI", help="answer every ACR with 3006")
    parser.add_argument("--address", default="127.0.0.1", help="the host to listen on")
    parser.add_argument("--accept-repeats", action="store_true", help="answer a resend with 2001")
    options = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)
    keep_avps_as_received()
    address = socket.gethostbyname(options.address)
    node = Node(options.name, "example.net", [address], tcp_port=options.port)
    if options.accept_repeats:
        node.retransmit_queue_size = 0
    peers = [node.add_peer(f"aaa://{name}.example.net", "example.net") for name in ("gw", "relay")]
    application = Accounting(BASE_ACCOUNTING, is_acct_application=True)
    application.redirect_to = options.redirect_to
    node.add_application(application, peers)
    node.start()
    print("ready", flush=True)
    sys.stdin.read()
    # Node.stop() would wait some seconds for its threads.
    os._exit(0)


if __name__ == "__main__":
    main()
