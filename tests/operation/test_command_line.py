"""What every command has in common."""

import os
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from tallygate_server.cli import main
from tallygate_server.store.reports import REPORTS
from tests.harness import bodies
from tests.harness.manual import DOCS, code_blocks
from tests.harness.processes import COMMAND, environment


def groups(group=main, path=()):
    context = click.Context(group)
    commands = {name: group.get_command(context, name) for name in group.list_commands(context)}
    yield path, commands.values()
    for name, command in commands.items():
        if isinstance(command, click.Group):
            yield from groups(command, (*path, name))


def test_no_summary_is_cut_off():
    for path, commands in groups():
        listing = "".join(CliRunner().invoke(main, [*path, "--help"]).output.split())
        for command in commands:
            first_sentence = " ".join(command.help.split()).split(". ")[0]
            assert "".join(first_sentence.split()) in listing


def test_the_documented_completion_knows_commands_and_report_names():
    (setup,) = (b for b in code_blocks(DOCS / "operating.md", "sh") if "_COMPLETE" in b)
    script = f"""{setup.splitlines()[0]}
        function=$(complete -p tallygate | sed -E 's/.*-F ([^ ]+).*/\\1/')
        press_tab() {{
            COMP_WORDS=(tallygate "$@") COMP_CWORD=$# COMPREPLY=()
            $function tallygate
            echo "${{COMPREPLY[@]}}"
        }}
        press_tab rep; press_tab report ""; press_tab report --since 7d install-f"""
    env = environment() | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    printed = subprocess.check_output(["bash", "-c", script], env=env, text=True, timeout=120)
    offered = [set(line.split()) for line in printed.splitlines()]
    assert offered == [{"report"}, set(REPORTS), {"install-funnel", "install-failures"}]


def ending(command, env, output):
    with output.open("w") as file:
        done = subprocess.run(command, env=env, stdout=file, stderr=subprocess.PIPE, text=True)
    return done.returncode, done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", ["export pings", "report adoption", "--help"])
def test_output_to_a_full_disk_ends_in_one_line(gateway, arguments):
    gateway.post("/v1/ping", bodies.ping())
    # What stays in the buffer must not fail again at exit.
    env = environment(**gateway.settings) | {"PYTHONUNBUFFERED": ""}
    line = "Error: cannot write the output: No space left on device\n"
    assert ending([*COMMAND, *arguments.split()], env, Path("/dev/full")) == (1, line)


def test_an_export_that_is_cut_short_does_not_pass_for_whole(gateway, tmp_path):
    for _ in range(5):
        gateway.post("/v1/ping", bodies.ping())
    env = environment(**gateway.settings) | {"PYTHONUNBUFFERED": "1"}
    limited = ["bash", "-c", 'ulimit -f 1; exec "$@"', "-", *COMMAND, "export", "pings"]
    line = "Error: cannot write the output: File too large\n"
    assert ending(limited, env, tmp_path / "pings.jsonl") == (1, line)
