"""The cluster key: one self-signed certificate that is everyone's identity and only authority."""

import os
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cdcnet.base.errors import InputError, os_errors_as

KEY_NAME = "cluster.pem"


@dataclass(frozen=True)
class ClusterKey:
    client: ssl.SSLContext
    server: ssl.SSLContext

    @property
    def certificate(self) -> bytes:
        """The public half."""
        return self.server.get_ca_certs(binary_form=True)[0]


def new_key() -> bytes:
    # Imported here: a daemon only loads keys, and starts sooner without it.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    private = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "cdcnet cluster")])
    certificate = (
        x509.CertificateBuilder(name, name, private.public_key(), x509.random_serial_number())
        # Valid whatever a host's clock says. A key is retired by replacing it.
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .sign(private, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem) + private.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def write_key(path: Path, key: bytes) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and a cluster may depend on it", "choose another name")
    with (
        os_errors_as(InputError, "cannot write the key"),
        open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file,
    ):
        file.write(key)


def find_key(given: str | os.PathLike[str] | None, peers: Path) -> Path:
    return Path(given or os.environ.get("CDCNET_CLUSTER_KEY") or peers.parent / KEY_NAME)


def load_key(path: Path) -> ClusterKey:
    if not os.path.lexists(path):
        raise InputError(
            f"there is no cluster key at {path}",
            "make one with `cdcctl keygen`, copy it to every host, and name it with --cluster-key "
            "if it is not beside the hosts list",
        )
    with os_errors_as(InputError, "cannot read the cluster key"):
        # systemd guards a credential by its folder and an ACL, which shows as a group permission.
        credential = str(path.parent) == os.environ.get("CREDENTIALS_DIRECTORY")
        if path.stat().st_mode & (0o007 if credential else 0o077):
            raise InputError(f"others have access to the cluster key {path}", "run chmod 600 on it")
        with path.open("rb"):
            return ClusterKey(
                _context(ssl.PROTOCOL_TLS_CLIENT, path), _context(ssl.PROTOCOL_TLS_SERVER, path)
            )


def _context(protocol: int, path: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0
    try:
        context.load_cert_chain(path, password=b"")
        context.load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{path} is not a cluster key", "make one with `cdcctl keygen`") from None
    return context
