"""Facts about this machine, from variables and local files. Nothing here asks the network."""

from __future__ import annotations

import hashlib
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

from tallygate_emit import _files
from tallygate_emit._process import never_raises

# Most services set CI. The others here are GitHub's, Azure's, Jenkins's, TeamCity's and AWS's.
CI_VARIABLES = (
    "CI",
    "GITHUB_ACTIONS",
    "TF_BUILD",
    "JENKINS_URL",
    "TEAMCITY_VERSION",
    "CODEBUILD_BUILD_ID",
)

_ROOT = Path("/")
_ARCHITECTURES = {"aarch64": "arm64", "arm64": "arm64", "amd64": "x86_64", "x86_64": "x86_64"}
_CONTAINER_GROUP = re.compile(r"docker|containerd|kubepods|libpod|lxc")


def variable(name: str) -> str:
    return os.environ.get(name, "").strip().lower()


def is_on(name: str) -> bool:
    return variable(name) in ("1", "true", "yes", "on")


def is_off(name: str) -> bool:
    return variable(name) in ("0", "false", "no", "off")


def in_ci() -> bool:
    return any(variable(name) and not is_off(name) for name in CI_VARIABLES)


def os_name() -> str:
    return platform.system().lower() or "unknown"


def arch(*, otherwise: str = "") -> str:
    name = platform.machine().lower()
    return _ARCHITECTURES.get(name) or otherwise or name or "unknown"


def kernel_version() -> str:
    found = re.match(
        r"\d+\.\d+", platform.version() if os_name() == "windows" else platform.release()
    )
    return found[0] if found else "unknown"


def environment_class() -> str:
    aws = variable("AWS_EXECUTION_ENV")
    if variable("AWS_LAMBDA_FUNCTION_NAME") or aws.startswith("aws_lambda"):
        return "lambda"
    if aws == "aws_ecs_fargate":
        return "ecs_fargate"
    if aws == "aws_ecs_ec2" or any(variable(f"ECS_CONTAINER_METADATA_URI{v}") for v in ("", "_V4")):
        return "ecs_ec2"
    if variable("KUBERNETES_SERVICE_HOST") or _exists("var/run/secrets/kubernetes.io"):
        return "kubernetes"
    if (
        variable("container")
        or _exists(".dockerenv")
        or _exists("run/.containerenv")
        or _CONTAINER_GROUP.search(_files.read(_ROOT / "proc/1/cgroup"))
    ):
        return "container"
    return "bare_metal"


def _exists(path: str) -> bool:
    return _files.modified_at(_ROOT / path) is not None


def machine_id() -> str:
    if fingerprint := _fingerprint():
        # Salted, so that it matches no other program's hash of the same fingerprint.
        return "sha256:" + hashlib.sha256(f"tallygate-emit:{fingerprint}".encode()).hexdigest()
    # Kept, so that the machine stays on one side of the sample.
    return "fallback:" + _files.lasting_id(_files.cache_folder("tallygate", "machine-id"))


@never_raises()
def _fingerprint() -> str | None:
    if sys.platform == "win32":
        import winreg

        place = r"SOFTWARE\Microsoft\Cryptography"
        access = winreg.KEY_READ | winreg.KEY_WOW64_64KEY
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, place, 0, access) as key:
            return str(winreg.QueryValueEx(key, "MachineGuid")[0])
    if sys.platform == "darwin":
        command = ("/usr/sbin/ioreg", "-rd1", "-c", "IOPlatformExpertDevice")
        listing = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=1)
        found = re.search(rb'"IOPlatformUUID" = "(.+)"', listing.stdout)
        return found[1].decode() if found else None
    return _files.id_in(_ROOT / "etc/machine-id") or _files.id_in(_ROOT / "var/lib/dbus/machine-id")
