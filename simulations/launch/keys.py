"""`make keys`: the TLS certificates and node keys of the secure federation.

keys/public/     the CA certificate and each node's public key
keys/superlink/  the SuperLink's certificate and private key
keys/<node>/     that node's private key
"""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import typer
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from simulations.launch.compose import resolve
from simulations.launch.processes import LOOPBACK, exit_on_failure

VALIDITY = timedelta(days=365)


def write_keys(folder: Path, nodes: Iterable[str]) -> None:
    public = folder / "public"
    public.mkdir(parents=True)
    # The authority's key is never stored, so it can sign nothing else.
    authority_key, server_key = _new_key(), _new_key()
    authority, server = _certificates(authority_key, server_key)
    (public / "ca.pem").write_bytes(authority.public_bytes(Encoding.PEM))
    _write_private(folder / "superlink" / "key", server_key, PrivateFormat.PKCS8)
    (folder / "superlink" / "certificate.pem").write_bytes(server.public_bytes(Encoding.PEM))
    for node in nodes:
        key = _new_key()
        _write_private(folder / node / "key", key, PrivateFormat.OpenSSH)
        (public / f"{node}.pub").write_bytes(
            key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
        )


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP384R1())


def _write_private(path: Path, key: ec.EllipticCurvePrivateKey, form: PrivateFormat) -> None:
    path.parent.mkdir()
    path.touch(mode=0o600)
    path.write_bytes(key.private_bytes(Encoding.PEM, form, NoEncryption()))


def _certificates(
    authority_key: ec.EllipticCurvePrivateKey, server_key: ec.EllipticCurvePrivateKey
) -> tuple[x509.Certificate, x509.Certificate]:
    issuer = x509.Name.from_rfc4514_string("CN=fedrobust demo CA")
    now = datetime.now(UTC)

    # Python 3.13 verifies strictly: it wants the key identifiers, and the authority's key usage.
    def draft(subject: x509.Name, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(issuer)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(hours=1))
            .not_valid_after(now + VALIDITY)
            .add_extension(x509.BasicConstraints(key is authority_key, None), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(signer, critical=False)
        )

    signs_certificates = x509.KeyUsage(
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=True,
        encipher_only=False,
        decipher_only=False,
    )
    hosts = [x509.DNSName("superlink"), x509.IPAddress(ip_address(LOOPBACK))]
    authority = draft(issuer, authority_key).add_extension(signs_certificates, critical=True)
    server = draft(x509.Name.from_rfc4514_string("CN=superlink"), server_key).add_extension(
        x509.SubjectAlternativeName(hosts), critical=False
    )
    return authority.sign(authority_key, hashes.SHA384()), server.sign(
        authority_key, hashes.SHA384()
    )


def main(compose_file: Path) -> None:
    """Write keys/ beside the compose file, for each SuperNode in it."""
    folder = compose_file.parent / "keys"
    if folder.exists():
        print(f"Keeping the keys in {folder}. Delete that folder to get new ones.")
        return
    with exit_on_failure():
        services = resolve([compose_file])
    write_keys(folder, [n for n, s in services.items() if s["command"][0] == "flower-supernode"])
    print(f"Wrote new keys to {folder}.")


if __name__ == "__main__":
    typer.run(main)
