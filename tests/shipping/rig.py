"""What the tests of the package and of the test bed share. scripts/test-shipping runs them."""

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BASE_IMAGE = os.environ["BASE_IMAGE"]
# Relative to ROOT, and within the image's build context.
BINARY = os.environ["BINARY"]
# Only turns a hang into a failure.
PATIENCE = 180


def run(*words: str | Path, env: dict[str, str] | None = None, timeout: int = PATIENCE) -> str:
    """The command's standard output. It must succeed."""
    done = subprocess.run(
        words,
        cwd=ROOT,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        check=False,
    )
    if done.returncode:
        command = " ".join(map(str, words))
        raise AssertionError(f"exit {done.returncode} from {command}\n{done.stdout}{done.stderr}")
    return done.stdout


def succeeds(*words: str) -> bool:
    return subprocess.run(words, capture_output=True, timeout=PATIENCE, check=False).returncode == 0


def wait_for(what: str, holds: Callable[[], object]) -> None:
    start = time.monotonic()
    while not holds():
        assert time.monotonic() - start < PATIENCE, f"gave up waiting until {what}"
        time.sleep(0.3)
    print(f"{time.monotonic() - start:6.1f} s until {what}", flush=True)
