"""docker-compose.yml under faults: the servers must end up with just what the NAS sent."""

import copy
import json
import secrets
import sys
import unittest
from collections import Counter
from datetime import UTC, datetime

from rig import BINARY, ROOT, run, succeeds, wait_for

SERVICES = ["nas", "radiam", "relay", "python", "erlang"]
RECORD_TYPES = {"Start": 2, "Interim-Update": 3, "Stop": 4}
# Of the Diameter hop, and not of the record.
OC_SUPPORTED_FEATURES = 621
# How many records must move before the next step.
SOME = 20


class Bed:
    """A Compose project of its own, with its own networks, volume and images."""

    def __init__(self):
        self.project = f"radiam-test-{secrets.token_hex(4)}"
        is_v2 = succeeds("docker", "compose", "version")
        self.tool = ["docker", "compose"] if is_v2 else ["docker-compose"]
        self.ids = {}

    def compose(self, *words):
        options = ["-p", self.project, "-f", ROOT / "docker-compose.yml"]
        return run(*self.tool, *options, *words, env={"NAS_PAUSE": "0.2"}, timeout=1200)

    def up(self, *services):
        self.compose("up", "-d", "--no-build", *(["--no-deps", *services] if services else []))
        project = f"label=com.docker.compose.project={self.project}"
        form = '{{.Label "com.docker.compose.service"}} {{.ID}}'
        found = run("docker", "ps", "-a", "--filter", project, "--format", form)
        self.ids = dict(line.split() for line in found.splitlines())

    def inspect(self, service, field):
        return run("docker", "inspect", "--format", "{{" + field + "}}", self.ids[service]).strip()

    def records(self, service):
        """What the NAS has had answered, or what a server holds. The log outlives a kill."""
        lines = run("docker", "logs", self.ids[service]).split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def held(self):
        return self.records("python") + self.records("erlang")

    def status(self):
        return json.loads(run("docker", "exec", self.ids["radiam"], "radiam", "status", "--json"))

    def ledger(self):
        return self.status()["ledger"]

    def relay_state(self):
        return self.status()["destinations"][0]["peers"][0]["state"]

    def await_new_records(self, *services):
        for service in services:
            goal = len(self.records(service)) + SOME
            wait_for(f"{service} has more", lambda s=service, n=goal: len(self.records(s)) >= n)

    def kill(self, service):
        run("docker", "kill", "--signal", "KILL", self.ids[service])
        assert run("docker", "wait", self.ids[service]) == "137\n"

    def recreate_gateway(self):
        self.kill("radiam")
        run("docker", "rm", "--volumes", self.ids["radiam"])
        self.up("radiam")

    def link(self, verb):
        run("docker", "network", verb, f"{self.project}_core", self.ids["radiam"])

    def cut_until_backlog(self):
        self.link("disconnect")
        # The NAS has at most 5 in hand, so most of these have been answered and exist nowhere else.
        goal = self.ledger()["pending"] + SOME
        wait_for("a backlog has grown", lambda: self.ledger()["pending"] >= goal)

    def await_catching_up(self):
        goal = self.ledger()["stored"] + SOME

        def has_caught_up():
            ledger = self.ledger()
            return ledger["stored"] >= goal and ledger["pending"] < SOME / 2

        wait_for("the backlog has gone", has_caught_up)

    def show_logs(self):
        for service in SERVICES:
            lines = self.compose("logs", "--no-color", service).splitlines()
            notes = [line for line in lines if "| {" not in line]
            print(f"--- {service}, {len(lines) - len(notes)} records", file=sys.stderr)
            print("\n".join(notes[-80:]), file=sys.stderr)


def expected_avps(record, number):
    """RFC 4005 section 9, in the servers' notation (tests/peers/README.md)."""
    time = datetime.fromtimestamp(record["Event-Timestamp"], UTC)
    avps = {
        "Origin-Host": "gw.example.net",
        "Origin-Realm": "example.net",
        "Destination-Realm": "example.net",
        "Acct-Application-Id": 3,
        "Origin-AAA-Protocol": 1,
        "Accounting-Record-Type": RECORD_TYPES[record["Acct-Status-Type"]],
        "Accounting-Record-Number": number,
        "Acct-Session-Id": record["Acct-Session-Id"].encode().hex(),
        "Event-Timestamp": time.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "Class": record["Class"].removeprefix("0x"),
    } | {name: record[name] for name in ("User-Name", "NAS-Identifier", "NAS-Port")}
    if record["Acct-Status-Type"] != "Start":
        avps["Acct-Session-Time"] = record["Acct-Session-Time"]
        for way in ("Input", "Output"):
            octets = (record[f"Acct-{way}-Gigawords"] << 32) + record[f"Acct-{way}-Octets"]
            avps[f"Accounting-{way}-Octets"] = octets
    return avps


def compare(sent, held):
    """Each record is held unchanged under one identity, and nothing else is. Repeats may be."""
    expected, numbers = {}, Counter()
    for record in sent:
        avps = expected_avps(record, numbers[record["Acct-Session-Id"]])
        numbers[record["Acct-Session-Id"]] += 1
        expected[avps["Acct-Session-Id"], avps["Accounting-Record-Number"]] = avps

    session_ids, end_to_ends, unflagged = {}, {}, Counter()
    for acr in held:
        own = [avp for avp in acr["avps"] if avp["code"] != OC_SUPPORTED_FEATURES]
        avps = {avp["name"]: avp["value"] for avp in own}
        assert not acr["errors"] and len(avps) == len(own), f"malformed: {acr}"
        key = session, _ = avps["Acct-Session-Id"], avps["Accounting-Record-Number"]
        session_id = avps.pop("Session-Id")
        # The relay adds the first, and the second grows while a record waits.
        assert avps.pop("Route-Record") in ("gw.example.net", b"gw.example.net".hex()), acr
        avps.pop("Acct-Delay-Time", None)
        assert key in expected, f"never sent: {avps}"
        assert avps == expected[key], f"changed: {avps} from {expected[key]}"
        assert session_ids.setdefault(session, session_id) == session_id, f"two identities: {key}"
        end_to_end = acr["end_to_end"]
        assert end_to_ends.setdefault(key, end_to_end) == end_to_end, f"two identities: {key}"
        unflagged[key] += not acr["retransmitted"]
        assert unflagged[key] <= 1, f"repeated without the T flag: {key}"

    lost = expected.keys() - end_to_ends.keys()
    assert not lost, f"lost: {len(lost)} of {len(expected)}, such as {min(lost)}"
    assert len(set(session_ids.values())) == len(session_ids), "sessions share a Session-Id"
    assert len(set(end_to_ends.values())) == len(end_to_ends), "records share an End-to-End id"


def altered(acr, name, change):
    acr = copy.deepcopy(acr)
    (avp,) = (avp for avp in acr["avps"] if avp["name"] == name)
    avp["value"] = change(avp["value"])
    return acr


class Compose(unittest.TestCase):
    def test_the_servers_hold_what_the_nas_sent(self):
        bed = Bed()
        stages = f"label=radiam.binary={BINARY}"
        self.addCleanup(run, "docker", "image", "prune", "--force", "--filter", stages)
        self.addCleanup(bed.compose, "down", "--volumes", "--rmi", "local", "--timeout", "0")
        bed.compose("build")
        try:
            bed.up()
            self.suffer_faults(bed)
            sent, held = bed.records("nas"), bed.held()
            compare(sent, held)
            ledger = bed.ledger()
            self.assertEqual((ledger["stored"], ledger["delivered"]), (len(sent), len(sent)))
            wait_for("healthy", lambda: bed.inspect("radiam", ".State.Health.Status") == "healthy")
            self.assertEqual(bed.inspect("radiam", ".Config.User"), "1813:1813")
            run("docker", "stop", bed.ids["radiam"])
            self.assertEqual(bed.inspect("radiam", ".State.ExitCode"), "0")
        except Exception:
            bed.show_logs()
            raise
        print(f"{len(sent)} records are held, and {len(held) - len(sent)} repeats", flush=True)
        self.check_that_the_comparison_can_fail(sent, held)

    def suffer_faults(self, bed):
        bed.await_new_records("python", "erlang")

        print("Killing a server", flush=True)
        bed.kill("python")
        bed.await_new_records("erlang")
        run("docker", "start", bed.ids["python"])
        bed.await_new_records("python")

        print("Cutting the network", flush=True)
        bed.cut_until_backlog()
        # TCP would ride out a shorter cut.
        wait_for("the connection is given up", lambda: bed.relay_state() in ("down", "connecting"))
        bed.link("connect")
        bed.await_catching_up()

        print("Killing the gateway in full flow", flush=True)
        bed.recreate_gateway()
        bed.await_new_records("nas")
        bed.await_catching_up()

        print("Killing the gateway with a backlog", flush=True)
        bed.cut_until_backlog()
        bed.recreate_gateway()
        bed.await_new_records("nas")
        bed.await_catching_up()

        run("docker", "kill", "--signal", "USR1", bed.ids["nas"])
        self.assertEqual(run("docker", "wait", bed.ids["nas"]), "0\n")
        wait_for("nothing is pending", lambda: bed.ledger()["pending"] == 0)
        # A server's line takes a moment to reach Docker's log. Once it has stopped, all are there.
        run("docker", "stop", bed.ids["python"], bed.ids["erlang"])

    def check_that_the_comparison_can_fail(self, sent, held):
        def is_stop(acr):
            return any(avp["name"] == "Accounting-Record-Type" and avp["value"] == 4 for avp in acr)

        stop = next(acr for acr in held if is_stop(acr["avps"]))
        rest = [acr for acr in held if acr["end_to_end"] != stop["end_to_end"]]
        for finding, acrs in [
            ("lost", []),
            ("changed", [altered(stop, "Accounting-Input-Octets", lambda octets: octets + 1)]),
            ("changed", [altered(stop, "Class", lambda octets: octets + "00")]),
            ("never sent", [stop, altered(stop, "Accounting-Record-Number", lambda n: n + 1)]),
            ("two identities", [stop, altered(stop, "Session-Id", lambda text: text + "x")]),
            ("without the T flag", [stop | {"retransmitted": False}] * 2),
        ]:
            with self.assertRaisesRegex(AssertionError, finding):
                compare(sent, rest + acrs)
