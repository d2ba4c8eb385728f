"""Six forks share 40M with their parent, until the file `write` appears and each makes its own copy."""

import os
import pathlib
import time

shared = pathlib.Path(os.environ["RECONCILER_SHARED"])
data = bytearray(b"x") * (40 << 20)
for _ in range(6):
    if os.fork() == 0:
        while not (shared / "write").exists():
            time.sleep(0.05)
        for page in range(0, len(data), 4096):
            data[page] = 0
        break
else:
    (shared / "forked").touch()
time.sleep(1000)
