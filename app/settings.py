"""What an operator can set, through environment variables that start with PROP_."""

from ipaddress import ip_network
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.problems import InvalidInputError, Problem


class Settings(BaseSettings):
    """The operator's settings.

    The clock, the source of randomness and the numerical effort deliberately cannot be set.
    """

    model_config = SettingsConfigDict(env_prefix="PROP_", env_ignore_empty=True, frozen=True)

    environment: Literal["development", "production"] = "development"
    data_dir: Path = Path("prop-data")
    database_url: str | None = Field(None, repr=False)
    database_timeout_s: float = Field(30, ge=0.1, le=3600)
    public_url: str | None = None

    signing_key_file: Path | None = None
    signing_key_password: SecretStr | None = None
    timestamp_url: str | None = None

    smtp_host: str | None = None
    smtp_port: int = Field(587, ge=1, le=65535)
    smtp_security: Literal["starttls", "tls", "none"] = "starttls"
    smtp_username: str | None = None
    smtp_password: SecretStr | None = None
    smtp_sender: str = "prop@localhost"

    require_second_factor: bool = False
    login_hours: float = Field(8, gt=0, le=24)
    overdue_days: float = Field(7, gt=0, le=366)
    provisional_delay_s: float = Field(2, ge=0, le=86400)
    analysis_timeout_s: float = Field(3600, gt=0)
    simulation_timeout_s: float = Field(86400, gt=0)

    trusted_proxies: str = "127.0.0.1,::1"
    requests_per_minute: int = Field(60_000, ge=1)
    logins_per_minute: int = Field(120, ge=1)
    metrics_token: SecretStr | None = None
    log_requests: bool = True

    @field_validator("trusted_proxies")
    @classmethod
    def _are_networks(cls, value: str) -> str:
        """Refuse a trusted proxy that is no IP address or network.

        The server would take it for a name, and trust nobody.
        """
        for network in value.split(","):
            ip_network(network.strip())
        return value

    @property
    def database(self) -> str:
        """The database's address: `database_url`, or a SQLite file in the data folder."""
        return self.database_url or f"sqlite:///{quote(str(self.data_dir.resolve()))}/prop.sqlite3"


def read_settings() -> Settings:
    """The environment's settings. Raises InvalidInputError, which names each bad variable."""
    try:
        return Settings()
    except ValidationError as error:
        faults = (Problem(fault["msg"], f"PROP_{fault['loc'][0]}".upper()) for fault in error.errors())
        raise InvalidInputError(faults) from None
