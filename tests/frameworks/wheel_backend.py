"""A build backend that needs nothing from an index. It makes own-lib, which tells where it came from."""

import sys
import zipfile


def build_wheel(folder, config_settings=None, metadata_directory=None, origin="the repo"):
    name = "own_lib-1-py3-none-any.whl"
    files = {
        "own_lib.py": f"ORIGIN = {origin!r}\n",
        "own_lib-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: own-lib\nVersion: 1\n",
        "own_lib-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    record = "own_lib-1.dist-info/RECORD"
    files[record] = "".join(f"{path},,\n" for path in [*files, record])
    with zipfile.ZipFile(f"{folder}/{name}", "w") as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)
    return name


build_editable = build_wheel

if __name__ == "__main__":
    build_wheel(sys.argv[1], origin="the private index")
