"""The installation's signing key, and the certificates of every key that it has signed with."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography import x509
from cryptography.fernet import Fernet
from cryptography.hazmat.primitives.serialization import Encoding

from app.problems import InvalidInputError, Problem
from app.settings import Settings
from reports.signing import SigningError, SigningKey, read_certificates


def signing_key(settings: Settings) -> SigningKey:
    """Return the configured PKCS#12 key, or else the installation's own, which is made on first use.

    Its certificate is kept for good, so that its reports still verify once another key has replaced it.
    """
    if settings.signing_key_file is None and not os.access(_own_key_file(settings), os.F_OK):
        _write_once(_own_key_file(settings), SigningKey.generate().to_pkcs12())
    key = _current_key(settings)
    kept = _certificate_folder(settings) / f"{key.fingerprint}.pem"
    if not kept.exists():
        _write_once(kept, key.certificate.public_bytes(Encoding.PEM))
    return key


def second_factor_key(settings: Settings) -> bytes:
    """The key that encrypts authenticator apps' secrets, so that a copy of the database alone gives no codes."""
    path = settings.data_dir / "keys" / "second-factor.key"
    if not os.access(path, os.F_OK):
        _write_once(path, Fernet.generate_key())
    return _read(path)


def trusted_certificates(settings: Settings) -> list[x509.Certificate]:
    """The certificates of this installation's keys, past and present. It creates nothing."""
    found = [c for path in sorted(_certificate_folder(settings).glob("*.pem")) for c in certificates_in(path)]
    if settings.signing_key_file or os.access(_own_key_file(settings), os.R_OK):
        found.append(_current_key(settings).certificate)
    return list(dict.fromkeys(found))


def certificates_in(path: Path) -> list[x509.Certificate]:
    try:
        return read_certificates(_read(path))
    except SigningError as error:
        raise InvalidInputError([Problem(str(error), file=str(path))]) from error


def _own_key_file(settings: Settings) -> Path:
    return settings.data_dir / "keys" / "signing-key.p12"


def _certificate_folder(settings: Settings) -> Path:
    return settings.data_dir / "keys" / "certificates"


def _current_key(settings: Settings) -> SigningKey:
    path, password = settings.signing_key_file, settings.signing_key_password
    if path is None:
        path, password = _own_key_file(settings), None
    try:
        return SigningKey.from_pkcs12(_read(path), password.get_secret_value() if password else None)
    except SigningError as error:
        raise InvalidInputError([Problem(f"the signing key {error}", file=str(path))]) from error


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InvalidInputError([Problem(f"cannot be read: {error.strerror}", file=str(path))]) from error


def _write_once(path: Path, content: bytes) -> None:
    """Write a private file atomically. If two processes race, the first one's content stays."""
    try:
        for folder in reversed(path.parents[:3]):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".new-") as draft:
            draft.write(content)
            draft.flush()
            os.fsync(draft.fileno())
            with suppress(FileExistsError):
                os.link(draft.name, path)
    except OSError as error:
        raise InvalidInputError([Problem(f"cannot be written: {error.strerror}", file=str(path))]) from error
