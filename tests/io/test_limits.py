"""Input past a reader's limit is refused, in a process of its own, within a cap on time and memory."""

import json
import struct
import subprocess
import sys
import zlib

import nibabel
import pytest

READ = """
import json, resource, sys
from statespace.core.errors import InputError
from statespace.io import read_gps, read_images, read_table
from statespace.io.volumes import read_numbers, read_volume

readers = {"csv": read_table, "gpx": read_gps, "nii": read_volume, "bval": read_numbers}
readers["png"] = lambda name: list(read_images(name))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
messages = {}
for name in sys.argv[1:]:
    try:
        readers[name.partition(".")[2]](name)
    except InputError as error:
        messages[name] = str(error)
print(json.dumps(messages))
"""


def png(side):
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0), b"IDAT" + zlib.compress(b"\0"), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(x) - 4) + x + struct.pack(">I", zlib.crc32(x)) for x in chunks
    )


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_hostile_files_are_refused_quickly(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((2000, 2000, 2000, 64))
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    files = {
        "line.csv": (b"a,b\n" + b"1" * 30_000_000, "1,000,000 characters"),
        "bomb.gpx": (f'<!DOCTYPE gpx [<!ENTITY e0 "x">{entities}]><gpx>&e12;</gpx>'.encode(), "entities"),
        "terabyte.png": (png(1_000_000), "pixels"),
        "terabyte.nii": (header.binaryblock + bytes(100), "2,500,000,000"),
        "long.bval": (b"1000 " * 2_000_000, "5 MB"),
        "sparse.csv": (b"a,b\n", "500 MB"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    with (tmp_path / "sparse.csv").open("ab") as file:
        file.truncate(3 * 10**9)
    done = subprocess.run([sys.executable, "-c", READ, *files], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, (_, limit) in files.items():
        assert limit in json.loads(done.stdout)[name]
