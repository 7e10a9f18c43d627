"""The one door of a login node's service that other machines can reach: Airflow's API for tasks.

Each call needs a task's own token. It uses TLS, with a certificate that is made at each start and
that workers read from the service's folder, so that nobody on the network can listen in, or pose
as a service that has stopped.
"""

import ipaddress
import socket
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from wiremill.cluster_mgmt.settings import ClusterSettings
from wiremill.cluster_mgmt.slurm_commands import node_addresses
from wiremill.engine.private import write_private
from wiremill.errors import WiremillError
from wiremill.service.config import as_environment

_NODES_TRIED = 20
_VALID = timedelta(days=3650)


def own_address(cluster: ClusterSettings) -> str:
    """This machine's IP address on the network of the compute nodes, and not its public one."""
    if cluster.address:
        with suppress(OSError), socket.socket() as probe:
            probe.bind((cluster.address, 0))
            return str(probe.getsockname()[0])
        raise WiremillError(f"{cluster.address} is no address of {socket.gethostname()}")
    found = list[str]()
    for node in node_addresses(cluster.groups[0].partition)[:_NODES_TRIED]:
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect((node, 9))  # this only chooses a route, and sends nothing
            found.append(probe.getsockname()[0])
    if not found:
        raise WiremillError(
            "cannot tell at which address the compute nodes reach this machine; "
            "give it as `address` in the cluster file"
        )
    return min(found, key=lambda address: ipaddress.ip_address(address).is_loopback)


def write_certificate(address: str, certificate: Path, key_file: Path) -> None:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "wiremill")])
    serial, addresses = x509.random_serial_number(), [x509.IPAddress(ipaddress.ip_address(address))]
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), serial)
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + _VALID)
        .add_extension(x509.SubjectAlternativeName(addresses), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    write_private(key_file, key.private_bytes(pem, form, serialization.NoEncryption()).decode())
    write_private(certificate, signed.public_bytes(pem).decode())


def client_settings(url: str, certificate: Path) -> dict[str, str]:
    """Airflow's variables for a worker. It never opens the database, as only one machine may."""
    return as_environment(
        {
            "core": {"execution_api_server_url": url},
            "api": {"ssl_ca_file": certificate, "client_use_public_certs": False},
            "database": {"sql_alchemy_conn": "sqlite://"},
        }
    )
