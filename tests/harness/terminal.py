"""Runs a command that asks a question, with a terminal as its input."""

import os
import pty
import subprocess

from tests.harness.processes import COMMAND, environment


def answering(answer, *arguments, **settings):
    keyboard, terminal = pty.openpty()
    try:
        os.write(keyboard, f"{answer}\n".encode())
        return subprocess.run(
            [*COMMAND, *arguments],
            env=environment(**settings),
            stdin=terminal,
            capture_output=True,
            text=True,
            timeout=120,
        )
    finally:
        os.close(keyboard)
        os.close(terminal)
