"""Build the image, run its demo, and scrape it: python -m tools.image_test [FLAGS FOR THE BUILD]

It uses buildah where that is installed, and otherwise Docker. Both share the host's network, so it needs Linux.
"""

import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from sidecar import __version__

_ROOT = Path(__file__).resolve().parent.parent
_IMAGE = "localhost/dydx-book-sidecar:test"
_USER = "10001"
# The shell says who it is, and then becomes the demo.
_DEMO = "id -u && exec book-sidecar demo --listen 127.0.0.1:{} --data-dir /var/lib/book-sidecar --duration 15s"


def _scrape(port: int, demo: "subprocess.Popen[str]") -> str:
    """The last exposition that the demo gave before it ended."""
    opener, text = urllib.request.build_opener(urllib.request.ProxyHandler({})), ""
    while demo.poll() is None:
        with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/metrics", timeout=5) as response:
            text = response.read().decode()
        time.sleep(0.5)
    return text


def main(flags: list[str]) -> int:
    tool = "buildah" if shutil.which("buildah") else "docker"
    subprocess.run([tool, "build", "--tag", _IMAGE, f"--build-arg=VERSION={__version__}", *flags, _ROOT], check=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    container = ""
    if tool == "buildah":
        container = subprocess.check_output([tool, "from", "--pull-never", _IMAGE], text=True).strip()
        command = [tool, "run", "--network=host", container, "sh"]
    else:
        command = [tool, "run", "--rm", "--read-only", "--tmpfs=/var/lib/book-sidecar:mode=777", "--network=host"]
        command += ["--entrypoint=sh", _IMAGE]
    try:
        with subprocess.Popen([*command, "-c", _DEMO.format(port)], stdout=subprocess.PIPE, text=True) as demo:
            metrics, said = _scrape(port, demo), demo.communicate()[0]
    finally:
        if container:
            subprocess.run([tool, "rm", container], check=True, stdout=subprocess.DEVNULL)
    checks = {
        f"it runs as uid {_USER}": said.split()[:1] == [_USER],
        "its demo exits 0": demo.returncode == 0,
        f"it is version {__version__}": f'version="{__version__}"' in metrics,
        "it counts the demo's crossing": 'dydx_book_crossings_total{market="BTC-USD",source="node"} 1.0' in metrics,
        "it saves evidence": 'dydx_sidecar_write_errors_total{what="incidents"} 0.0' in metrics,
    }
    for what, passed in checks.items():
        print("ok  " if passed else "FAIL", what)
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
