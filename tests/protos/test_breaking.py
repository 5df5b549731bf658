"""`make lint` holds the .proto files to proto/released.binpb. These tests hold that file."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from tests.harness.manual import ROOT

RELEASE = "934ee50b566fd6159955a9d8dba0ad9b6610aaa7"
IMAGE = ROOT / "proto/released.binpb"
BUF = Path(sys.executable).with_name("buf")


def our_files(image):
    files = FileDescriptorSet.FromString(image).file
    return [file for file in files if file.package == "tallygate.v1"]


def test_the_image_is_the_released_commits(tmp_path):
    wanted = ["git", "archive", "-o", tmp_path / "released.tar", RELEASE, "buf.yaml", "proto"]
    if subprocess.run(wanted, cwd=ROOT, capture_output=True).returncode:
        pytest.skip("this clone lacks the released commit; `make lint` checks against the image")
    built = subprocess.check_output(
        [BUF, "build", tmp_path / "released.tar", "--exclude-source-info", "-o", "-"]
    )
    assert our_files(IMAGE.read_bytes()) == our_files(built) != []


def test_a_renamed_field_is_caught_without_any_history(tmp_path):
    shutil.copytree(ROOT / "proto", tmp_path / "proto")
    shutil.copy(ROOT / "buf.yaml", tmp_path)
    file = tmp_path / "proto/tallygate/v1/analytics.proto"
    file.write_text(file.read_text().replace("string commit_hash", "string commit"))
    command = [BUF, "breaking", "--against", IMAGE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0
    assert '"commit_hash" to "commit"' in done.stdout
