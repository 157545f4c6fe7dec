"""A throw-away certificate authority, and a certificate from it for each role."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


class Certificates:
    def __init__(self, folder):
        self.folder, now = folder, datetime.datetime.now(datetime.UTC)
        keys = {
            role: ec.generate_private_key(ec.SECP256R1()) for role in ("ca", "scheduler", "worker", "client")
        }
        for role, key in keys.items():
            certificate = (
                x509.CertificateBuilder(
                    _name("ca"), _name(role), key.public_key(), x509.random_serial_number()
                )
                .not_valid_before(now - datetime.timedelta(days=1))
                .not_valid_after(now + datetime.timedelta(days=1))
                .add_extension(x509.BasicConstraints(ca=role == "ca", path_length=None), critical=True)
                .sign(keys["ca"], hashes.SHA256())
            )
            pem = serialization.Encoding.PEM
            (folder / f"{role}.pem").write_bytes(certificate.public_bytes(pem))
            (folder / f"{role}.key").write_bytes(
                key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
            )

    def _files(self, role):
        return [str(self.folder / name) for name in ("ca.pem", f"{role}.pem", f"{role}.key")]

    def flags(self, role):
        ca, cert, key = self._files(role)
        return "--tls-ca-file", ca, "--tls-cert", cert, "--tls-key", key

    def environment(self):
        names = (
            f"DASK_DISTRIBUTED__COMM__TLS__{name}" for name in ("CA_FILE", "CLIENT__CERT", "CLIENT__KEY")
        )
        return dict(zip(names, self._files("client"), strict=True))

    def security(self):
        ca, cert, key = self._files("client")
        return Security(tls_ca_file=ca, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
