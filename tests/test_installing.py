"""Installed outside the checkout, Tallygate carries all that it needs."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.harness import bodies
from tests.harness.gateway import ANY_PORTS, request
from tests.harness.processes import Process

ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, which proves that one whole too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture
def git_url(tmp_path):
    """A repository of the files as they are now, committed or not."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    copy = tmp_path / "repository"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name, follow_symlinks=False)
    git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *arguments)
    return f"git+{copy.as_uri()}"


@pytest.mark.parametrize("origin", ["wheel", "git_url"])
def test_an_installed_copy_stores_a_ping(origin, request, tmp_path):
    installed = install(request.getfixturevalue(origin), tmp_path / "venv")
    command, data = [installed / "tallygate"], tmp_path / "data"
    where = (
        "import tallygate.v1, tallygate_server as s; print(tallygate.v1.__path__[0], s.__file__)"
    )
    for path in run(installed / "python", "-c", where, cwd=tmp_path).split():
        assert Path(path).is_relative_to(tmp_path)

    server = Process(tmp_path / "run", "serve", command=command, data_dir=data, **ANY_PORTS)
    try:
        key = post_ping(server.places["HTTP"])
        found = ("--grpc", server.places["gRPC"], "--data-dir", data)
        assert key in run(*command, "export", "pings", *found, cwd=tmp_path)
        assert "(head)" in run(*command, "db", "current", "--data-dir", data, cwd=tmp_path)
    finally:
        server.stop()


def test_the_wheel_adds_only_its_own_names_to_site_packages(wheel):
    with zipfile.ZipFile(wheel) as archive:
        tops = {name.partition("/")[0] for name in archive.namelist() if "dist-info" not in name}
    assert tops == {"tallygate", "tallygate_server"}


def install(requirement, folder):
    """Offline: dependencies come from this environment, but not its link to the checkout."""
    venv.create(folder, symlinks=True)
    (site_packages,) = folder.glob("lib/python*/site-packages")
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    run(folder / "bin/python", "-m", "pip", "install", *offline, requirement)
    return folder / "bin"


def post_ping(url):
    return request(url, "POST", "/v1/ping", bodies.ping()).json()["correlation_id"]
