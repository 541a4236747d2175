"""Start the explorer as the command does."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from urllib.request import urlopen

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")


@contextmanager
def served(port=0):
    with socket.create_server(("127.0.0.1", port)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "skrecur", "explore", "--no-browser", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        for _ in range(300):
            with suppress(OSError), urlopen(f"http://localhost:{port}/_stcore/health"):
                break
            time.sleep(0.2)
        try:
            yield f"http://localhost:{port}/"
        finally:
            server.terminate()
