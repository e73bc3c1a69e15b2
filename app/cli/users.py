"""`prop user`: the operator's commands for users, roles, passwords and tokens."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from app.cli.installation import opened
from app.cli.output import JsonFlag, err, out, print_json
from app.problems import InvalidInputError, Problem
from app.service.roles import Role

if TYPE_CHECKING:
    from app.service.users.credentials import IssuedToken

commands = typer.Typer(help="Manage users, roles, passwords and tokens.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The login name.")]
Trial = Annotated[str | None, typer.Option(help="The trial's id. Without it, all trials.")]
Days = Annotated[float, typer.Option(help="How long the token lasts.")]
FullName = Annotated[str | None, typer.Option(help="As it should appear in signatures.")]
PasswordFromInput = Annotated[bool, typer.Option("--password-stdin", help="Read the password from standard input.")]


@commands.command()
def add(
    name: Name,
    role: Annotated[Role, typer.Option(help="What they may do and see.")],
    trial: Trial = None,
    full_name: FullName = None,
    email: Annotated[str | None, typer.Option(help="Where notices go.")] = None,
    password_stdin: PasswordFromInput = False,
    days: Days = 365,
    json: JsonFlag = False,
) -> None:
    """Add a user, or give one another role, and print a new token."""
    from app.service.access import Actor
    from app.service.users import accounts, credentials

    password, operator = _password_from_input() if password_stdin else None, Actor.operator()
    credentials.check_token_life(days)
    with opened() as service:
        if any(user.name == name for user in accounts.list_users(service, operator)):
            if (full_name, email, password) != (None, None, None):
                raise InvalidInputError([Problem(f"{name} exists. Use `prop user update` or `prop user password`.")])
            account = accounts.grant_role(service, operator, name, role, trial)
        else:
            account = accounts.create_user(service, operator, name, full_name, email, password, [(role, trial)])
        for warning in account.warnings:
            err.print(f"Warning: {warning}")
        _print_token(name, credentials.issue_token(service, operator, name, days=days), json)


@commands.command()
def password(name: Name, password_stdin: PasswordFromInput = False) -> None:
    """Set a password, which a user needs to log in and to sign. Let its owner type it."""
    from app.service.access import Actor
    from app.service.users import credentials

    if password_stdin or not sys.stdin.isatty():
        chosen = _password_from_input()
    else:
        chosen = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    with opened() as service:
        credentials.reset_password(service, Actor.operator(), name, chosen)
    err.print(f"The password of {name} is set.")


@commands.command()
def reset_second_factor(name: Name) -> None:
    """Remove the second factor of a user who has lost both the app and the recovery codes, and end their logins."""
    from app.service.access import Actor
    from app.service.users import second_factors

    with opened() as service:
        second_factors.reset(service, Actor.operator(), name)
    err.print(f"The second factor of {name} is removed.")


@commands.command()
def token(
    name: Name,
    label: Annotated[str, typer.Option(help="Tells it from the user's other tokens.")] = "api",
    days: Days = 365,
    json: JsonFlag = False,
) -> None:
    """Print a new token."""
    from app.service.access import Actor
    from app.service.users import credentials

    with opened() as service:
        _print_token(name, credentials.issue_token(service, Actor.operator(), name, label, days), json)


@commands.command()
def update(
    name: Name,
    full_name: FullName = None,
    email: Annotated[str | None, typer.Option(help="An empty string removes it.")] = None,
    disabled: Annotated[bool | None, typer.Option("--disable/--enable", help="Disabling revokes every token.")] = None,
) -> None:
    """Change a user's details, or disable them."""
    from app.service.access import Actor
    from app.service.users import accounts

    with opened() as service:
        accounts.update_user(service, Actor.operator(), name, full_name=full_name, email=email, disabled=disabled)


@commands.command()
def revoke(
    name: Name,
    role: Annotated[Role | None, typer.Option(help="Revoke this role.")] = None,
    trial: Trial = None,
    tokens: Annotated[bool, typer.Option("--tokens", help="Revoke every token and session.")] = False,
) -> None:
    """Revoke a role, or a user's tokens."""
    from app.service.access import Actor
    from app.service.users import accounts, credentials

    if not (role or tokens):
        raise InvalidInputError([Problem("Say what to revoke: --role ROLE, or --tokens.")])
    operator = Actor.operator()
    with opened() as service:
        if role:
            grants = [
                grant for user in accounts.list_users(service, operator) if user.name == name for grant in user.grants
            ]
            held = [grant for grant in grants if (grant.role, grant.trial_id, grant.revoked_at) == (role, trial, None)]
            if not held:
                raise InvalidInputError([Problem(f"{name} does not hold {role} in {trial or 'all trials'}.")])
            accounts.revoke_role(service, operator, name, held[0].id)
        for each in credentials.list_tokens(service, operator, name) if tokens else ():
            credentials.revoke_token(service, operator, name, each.id)


@commands.command("list")
def list_users(json: JsonFlag = False) -> None:
    """List the users and the roles that they hold."""
    from app.service.access import Actor
    from app.service.users import accounts

    with opened() as service:
        users = accounts.list_users(service, Actor.operator())
    if json:
        return print_json([user.model_dump(mode="json") for user in users])
    table = Table("Name", "Full name", "Email", "Password", "Roles")
    for user in users:
        roles = [f"{grant.role} in {grant.trial_id or 'all trials'}" for grant in user.grants if not grant.revoked_at]
        has_password = "temporary" if user.password_is_temporary else "set" if user.has_password else "none"
        table.add_row(
            user.name, user.full_name, user.email, has_password, "disabled" if user.disabled else "\n".join(roles)
        )
    out.print(table)


def _password_from_input() -> str:
    return sys.stdin.readline().rstrip("\r\n")


def _print_token(name: str, issued: "IssuedToken", json: bool) -> None:
    if json:
        return print_json({"name": name, **issued.model_dump(mode="json", include={"token", "id", "expires_at"})})
    err.print(f"The token of {name}, shown only this once. It expires on {issued.expires_at:%Y-%m-%d}.")
    out.print(issued.token)
