"""A server whose every byte the test writes by hand, and certificates for it."""

import asyncio
import datetime
import re
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from multidict import CIMultiDict

from gateway.backend.protocol import BackendRequest, Credentials
from tests.support.stdio import body_of

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CALLER = Credentials("a", (("X-Auth-Subject", "a"),))


class Peer:
    """The server's end of one connection."""

    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer
        self.write = writer.write

    async def head(self):
        return await self.reader.readuntil(b"\r\n\r\n")

    async def request(self):
        head = await self.head()
        length = re.search(rb"\r\ncontent-length: (\d+)", head)
        return head, await self.reader.readexactly(int(length[1]) if length else 0)

    async def closed(self):
        async with asyncio.timeout(60):
            try:
                while await self.reader.read(1 << 20):
                    pass
            except OSError:
                pass
        return True


class WireServer:
    def __init__(self):
        self.peers = []
        self._arrivals = asyncio.Queue()

    def on_connection(self, reader, writer):
        self.peers.append(Peer(reader, writer))
        self._arrivals.put_nowait(self.peers[-1])

    async def accept(self):
        async with asyncio.timeout(60):
            return await self._arrivals.get()


class Link(WireServer):
    """A backend and the server that it points at. Time stands still unless the test moves it."""

    now = 0.0

    def send(self, body=b"{}", headers=(), method="POST", credentials=CALLER):
        async def send():
            request = BackendRequest(method, CIMultiDict(headers), body, credentials)
            return await self.backend.send(request)

        return asyncio.create_task(send())

    async def exchange(self, answer, peer=None, **request):
        sending = self.send(**request)
        peer = peer or await self.accept()
        peer.last = await peer.request()
        peer.write(answer)
        return await sending, peer

    async def next_call_uses_a_new_connection(self):
        reply, _ = await self.exchange(OK)
        return await body_of(reply) == b"ok"


def private_authority(directory, host):
    """A CA's file, and a server context with that CA's certificate for `host`."""
    ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    ca = _certificate(
        "Test CA",
        ca_key,
        ca_key,
        (x509.BasicConstraints(ca=True, path_length=None), True),
        (x509.KeyUsage(*[False] * 5, True, True, False, False), True),
    )
    leaf = _certificate(
        host, key, ca_key, (x509.SubjectAlternativeName([x509.DNSName(host)]), False)
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (directory / "ca.pem").write_bytes(ca.public_bytes(pem))
    (directory / "server.pem").write_bytes(private + leaf.public_bytes(pem))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "server.pem")
    return directory / "ca.pem", context


def _certificate(name, key, ca_key, *extensions):
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string("CN=Test CA"),
        subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - datetime.timedelta(days=1),
        not_valid_after=now + datetime.timedelta(days=1),
    )
    for extension, critical in (
        *extensions,
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    return builder.sign(ca_key, hashes.SHA256())
