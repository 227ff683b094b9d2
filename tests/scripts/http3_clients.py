"""Has aioquic, libcurl or headless Chromium fetch a file over HTTP/3, and upload it again.

Usage: http3_clients.py aioquic|libcurl|chromium PORT CA_FILE CERT_FILE

The server has /file, and /echo with a limit on its body at /small. Prints the SHA-256 of what was
fetched and of what came back, and the status of an upload that is too large.
"""

import asyncio
import base64
import shutil
import sys
from hashlib import sha256
from pathlib import Path

Result = tuple[str, str, int]


def with_aioquic(port: int, ca_file: str, _cert_file: str) -> Result:
    from aioquic.asyncio import QuicConnectionProtocol, connect
    from aioquic.h3.connection import H3Connection
    from aioquic.h3.events import HeadersReceived
    from aioquic.quic.configuration import QuicConfiguration

    class Client(QuicConnectionProtocol):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.http, self.events = H3Connection(self._quic), asyncio.Queue()

        def quic_event_received(self, event):
            for part in self.http.handle_event(event):
                self.events.put_nowait(part)

        async def ask(self, method: bytes, path: bytes, body: bytes = b"") -> tuple[int, bytes]:
            stream = self._quic.get_next_available_stream_id()
            head = [(b":method", method), (b":scheme", b"https"), (b":authority", b"localhost")]
            self.http.send_headers(stream, [*head, (b":path", path)], end_stream=not body)
            if body:
                self.http.send_data(stream, body, end_stream=True)
            self.transmit()
            status, pieces = 0, []
            while True:
                event = await self.events.get()
                if isinstance(event, HeadersReceived):
                    status = int(dict(event.headers)[b":status"])
                else:
                    pieces.append(event.data)
                if event.stream_ended:
                    return status, b"".join(pieces)

    async def run() -> Result:
        settings = QuicConfiguration(alpn_protocols=["h3"], server_name="localhost")
        settings.load_verify_locations(ca_file)
        async with connect(
            "127.0.0.1", port, configuration=settings, create_protocol=Client
        ) as client:
            _, file = await client.ask(b"GET", b"/file")
            _, echoed = await client.ask(b"POST", b"/echo", file)
            status, _ = await client.ask(b"POST", b"/small", file)
            return sha256(file).hexdigest(), sha256(echoed).hexdigest(), status

    return asyncio.run(asyncio.wait_for(run(), 100))


def with_libcurl(port: int, ca_file: str, _cert_file: str) -> Result:
    from curl_cffi import CurlHttpVersion, Session

    origin = f"https://127.0.0.1:{port}"
    options = {"http_version": CurlHttpVersion.V3ONLY, "trust_env": False, "timeout": 100}
    with Session(verify=ca_file, **options) as session:
        file = session.get(f"{origin}/file")
        echoed, refused = (
            session.post(origin + it, data=file.content) for it in ["/echo", "/small"]
        )
        assert file.http_version == echoed.http_version == CurlHttpVersion.V3
        hashes = [sha256(it.content).hexdigest() for it in [file, echoed]]
        return hashes[0], hashes[1], refused.status_code


# The first requests go over TCP, and the browser finds HTTP/3 by Alt-Svc.
IN_THE_PAGE = """async () => {
    const ask = async (path, options) => {
        const url = `${location.origin}${path}?${Math.random()}`;
        const response = await fetch(url, options);
        const body = await response.arrayBuffer();
        while (!performance.getEntriesByName(url).length) await new Promise(it => setTimeout(it, 10));
        return {body, status: response.status, protocol: performance.getEntriesByName(url)[0].nextHopProtocol};
    };
    for (let tries = 0; tries < 200 && (await ask("/health")).protocol != "h3"; tries++)
        await new Promise(it => setTimeout(it, 100));
    const file = await ask("/file");
    const echoed = await ask("/echo", {method: "POST", body: file.body});
    const refused = await ask("/small", {method: "POST", body: file.body});
    for (const it of [file, echoed, refused]) if (it.protocol != "h3") throw new Error(it.protocol);
    const hash = async it => [...new Uint8Array(await crypto.subtle.digest("SHA-256", it.body))]
        .map(byte => byte.toString(16).padStart(2, "0")).join("");
    return [await hash(file), await hash(echoed), refused.status];
}"""


def with_chromium(port: int, _ca_file: str, cert_file: str) -> Result:
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
    from playwright.sync_api import sync_playwright

    key = x509.load_pem_x509_certificate(Path(cert_file).read_bytes()).public_key()
    pin = sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    arguments = [
        "--disable-gpu",
        "--disable-background-networking",
        "--no-proxy-server",
        "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND",
        f"--ignore-certificate-errors-spki-list={base64.b64encode(pin).decode()}",
        # Otherwise QUIC takes only a public authority's certificate. No request goes to this port.
        "--origin-to-force-quic-on=localhost:1",
    ]
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=arguments).new_page()
        page.goto(f"https://localhost:{port}/health", timeout=60_000)
        return page.evaluate(IN_THE_PAGE)


if __name__ == "__main__":
    name, port, *files = sys.argv[1:]
    clients = {"aioquic": with_aioquic, "libcurl": with_libcurl, "chromium": with_chromium}
    print(*clients[name](int(port), *files))
