"""The files that the servers serve and the generators send."""

import base64
import hmac
import json
import os
import random
import subprocess
from pathlib import Path

BODY = '{"status":"ok","pid":12345,"uptime_seconds":1}'
FILES = {"4k": 4 << 10, "100k": 100 << 10, "200k": 200_000, "1m": 1 << 20, "64m": 64 << 20}
# The generator's {tree} names the same paths.
TREE = random.Random(1).sample([f"d{n % 100}/img/f{n // 100}.bin" for n in range(20_000)], 20_000)
SECRET = "a secret that signs only the benchmark's tokens"


def token() -> str:
    def encode(data: bytes) -> str:
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    parts = [{"alg": "HS256", "typ": "JWT"}, {"sub": "customer-7", "exp": 2**32, "iat": 2**30}]
    signed = ".".join(encode(json.dumps(part).encode()) for part in parts)
    return f"{signed}.{encode(hmac.digest(SECRET.encode(), signed.encode(), 'sha256'))}"


def make_assets(folder: Path) -> None:
    (folder / "health.json").write_text(BODY)
    for name, size in FILES.items():
        (folder / f"{name}.bin").write_bytes(os.urandom(size))
    for path in TREE:
        (folder / "full" / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / "empty" / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / "full" / path).write_bytes(os.urandom(4096))
    title = "A pound of loose tea, of the harvest number"
    lines = [{"product": n, "title": f"{title} {n}", "count": 2, "cents": 1250} for n in range(100)]
    (folder / "order.json").write_text(json.dumps({"lines": lines}))
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    for line in (
        f"{request} -subj /CN=bench -keyout ca.key -out ca.pem",
        (
            f"{request} -subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key"
            " -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
        ),
    ):
        subprocess.run(line.split(), cwd=folder, check=True, capture_output=True)
    both = (folder / "cert.pem").read_text() + (folder / "key.pem").read_text()
    (folder / "both.pem").write_text(both)
    # So that no writing back falls into a measurement.
    os.sync()


def warm(folder: Path) -> None:
    """Some machines drop from the page cache whatever has not been used for a minute."""
    for path in folder.rglob("*.bin"):
        path.read_bytes()
