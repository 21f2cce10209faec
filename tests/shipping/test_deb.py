"""The .deb, from installation to purge, in a clean container that has no network and no systemd."""

import json
import re
import tempfile
import unittest
from pathlib import Path

from rig import BASE_IMAGE, BINARY, ROOT, run, succeeds, wait_for

CONFIG = "/etc/radiam/radiam.yaml"
UNIT = (ROOT / "packaging/radiam.service").read_text()


def setting(key):
    return re.search(f"^{key}=(.*)$", UNIT, re.MULTILINE)[1]


class Deb(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def shell(self, script, user="root"):
        return run("docker", "exec", "-u", user, self.container, "sh", "-ec", script)

    def as_service(self, script):
        return self.shell(script, setting("User"))

    def ledger(self):
        return json.loads(self.as_service(f"radiam status --json -c {CONFIG}"))["ledger"]

    def start(self):
        self.as_service(f"{setting('ExecStart')} >>/tmp/log 2>&1 & echo $! >/tmp/pid")
        wait_for("the gateway is healthy", self.is_healthy)

    def is_healthy(self):
        return succeeds("docker", "exec", self.container, "radiam", "health", "-c", CONFIG)

    def stop(self):
        self.shell("kill $(cat /tmp/pid); while [ -d /proc/$(cat /tmp/pid) ]; do sleep 0.1; done")

    def test_records_and_settings_outlive_the_package(self):
        self.container = run(
            "docker", "run", "-d", "--init", "--network", "none", BASE_IMAGE, "sleep", "1800"
        ).strip()
        self.addCleanup(run, "docker", "rm", "--force", "--volumes", self.container)
        for version in ("1", "2"):
            deb = run("packaging/build-deb", BINARY, self.folder, env={"DEB_VERSION": version})
            run("docker", "cp", deb.strip(), f"{self.container}:/{version}.deb")
        try:
            self.live_through()
        except Exception:
            print(self.shell("cat /tmp/log /tmp/sink || true"))
            raise

    def live_through(self):
        self.shell("dpkg -i /1.deb")
        self.assertIn("libc6 (>= ", self.shell("dpkg-query -W -f '${Depends}' radiam"))
        files = self.shell("dpkg -L radiam")
        for name in ("man1/radiam.1.gz", "completions/radiam", "system/radiam.service"):
            self.assertIn(name, files)
        owners = self.shell(f"stat -c '%U:%G %a' {CONFIG} /var/lib/radiam")
        self.assertEqual(owners, "root:radiam 640\nradiam:radiam 700\n")

        # No server runs yet, so these stay in the spool.
        self.start()
        secret = re.search('secret: "(.*)"', self.shell(f"cat {CONFIG}"))[1]
        self.shell(f"radiam load 127.0.0.1 --records 100 --secret {secret}")
        self.shell(f"echo 'nonsense: 1' >>{CONFIG}")
        with self.assertRaisesRegex(AssertionError, "(?s)exit 1.*nonsense"):
            self.as_service(setting("ExecReload"))
        self.shell(f"sed -i 's/^nonsense/# &/' {CONFIG}")
        self.as_service(setting("ExecReload"))
        self.assertEqual(self.ledger()["pending"], 100)
        self.stop()

        edited = self.shell(f"cat {CONFIG}")
        self.shell("dpkg -i /2.deb; dpkg --remove radiam; ! [ -e /usr/bin/radiam ]")
        self.shell("dpkg -i /2.deb")
        self.assertEqual(self.shell(f"cat {CONFIG}"), edited)
        self.shell("dpkg --purge radiam; ! [ -e /etc/radiam ]")
        self.shell("dpkg -i /2.deb")
        self.assertNotIn(secret, self.shell(f"cat {CONFIG}"))

        self.shell("radiam sink --json >/tmp/sink 2>&1 &", "nobody")
        self.start()
        wait_for("the records are delivered", lambda: self.ledger()["delivered"] == 100)

    def test_systemd_finds_the_unit_valid_and_well_confined(self):
        unit = self.folder / "radiam.service"
        unit.write_text(UNIT.replace("/usr/bin/radiam", str(ROOT / BINARY)))
        # A key that it does not know is only a warning, so it must say nothing.
        verify = 'systemd-analyze verify --man=no "$0" 2>&1'
        self.assertNotIn("radiam.service", run("sh", "-c", verify, unit))
        run("systemd-analyze", "security", "--offline=true", "--threshold=16", unit)
