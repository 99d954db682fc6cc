"""A throw-away Postgres with its default, durable settings, and PgBouncer."""

import os
import secrets
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from rig.process import Process, free_port

# Both programs refuse to run as root.
USER = "nobody" if os.geteuid() == 0 else None
PASSWORD = secrets.token_hex(16)


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder in which Postgres may write."""
    with TemporaryDirectory(prefix="deputy-rig-") as folder:
        if USER:
            shutil.chown(folder, USER)
        yield Path(folder)


def database_url(port: int, database: str, options: str = "sslmode=disable") -> str:
    return f"postgres://deputy:{PASSWORD}@127.0.0.1:{port}/{database}?{options}"


class Postgres(Process):
    stop_signal = signal.SIGQUIT

    def __init__(self, data: Path) -> None:
        self._data, port = data, free_port()
        command = [_program("postgres"), "-D", str(data), "-p", str(port), "-h", "127.0.0.1"]
        super().__init__([*command, "-k", ""], port, data.with_suffix(".log"), user=USER)

    @classmethod
    def create(cls, data: Path) -> Self:
        password = data.with_suffix(".password")
        password.write_text(PASSWORD)
        options = ["-U", "deputy", "-A", "scram-sha-256", f"--pwfile={password}", "--no-sync"]
        _run("initdb", "-D", str(data), "-E", "UTF8", "--locale=C.UTF-8", *options)
        return cls(data)

    def offer_tls(self, certificate: bytes, key: bytes) -> None:
        """From its next start. Both are PEM."""
        for name, pem in [("server.crt", certificate), ("server.key", key)]:
            path = self._data / name
            path.touch(0o600)
            path.write_bytes(pem)
            if USER:
                shutil.chown(path, USER)
        with (self._data / "postgresql.conf").open("a") as settings:
            settings.write("ssl = on\n")

    @contextmanager
    def tuned(self, settings: dict[str, str]) -> Iterator[None]:
        """Restarts with these settings, and afterwards without them."""

        def restart_after(script: str) -> None:
            self.sql("postgres", f"{script}; CHECKPOINT")
            self.stop()
            self.start()

        restart_after(
            ";".join(f"ALTER SYSTEM SET {name} = '{it}'" for name, it in settings.items())
        )
        yield
        restart_after("ALTER SYSTEM RESET ALL")

    def standby(self, data: Path) -> "Postgres":
        url = database_url(self.port, "postgres")
        _run("pg_basebackup", "-d", url, "-D", str(data), "-R", "--checkpoint=fast", "--no-sync")
        return Postgres(data)

    def is_ready(self) -> bool:
        command = [_program("pg_isready"), "-q", "-d", database_url(self.port, "postgres")]
        return subprocess.run(command).returncode == 0

    def new_database(self) -> str:
        name = f"deputy_{secrets.token_hex(4)}"
        self.sql("postgres", f"CREATE DATABASE {name}")
        return name

    def sql(self, database: str, script: str, **variables: object) -> list[str]:
        """The rows, with `|` between columns."""
        settings = [f"--set={name}={value}" for name, value in variables.items()]
        url = database_url(self.port, database)
        output = _run("psql", "-XAtq", "--set=ON_ERROR_STOP=1", *settings, url, script=script)
        return output.splitlines()

    def count(self, database: str, from_where: str) -> int:
        return int(self.sql(database, f"SELECT count(*) FROM {from_where}")[0])


class PgBouncer(Process):
    """In transaction mode, handing each transaction to another of a few server sessions."""

    stop_signal = signal.SIGKILL

    def __init__(self, folder: Path, postgres: Postgres, extra: str = "") -> None:
        port = free_port()
        users, config = folder / f"users-{port}.txt", folder / f"pgbouncer-{port}.ini"
        users.write_text(f'"deputy" "{PASSWORD}"\n')
        config.write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = {users}\npool_mode = transaction\n"
            f"default_pool_size = 5\nserver_round_robin = 1\nserver_login_retry = 1\n{extra}\n"
        )
        program = shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"
        super().__init__([program, config], port, config.with_suffix(".log"), user=USER)


@cache
def _program(name: str) -> str:
    debian = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    found = str(debian[-1]) if debian else shutil.which(name)
    if not found:
        raise SystemExit(f"{name} is missing: install Postgres")
    return found


def _run(name: str, *arguments: str, script: str = "") -> str:
    command = [_program(name), *arguments]
    done = subprocess.run(command, input=script, user=USER, cwd="/", text=True, capture_output=True)
    if done.returncode != 0:
        raise RuntimeError(f"{name} failed: {done.stderr}")
    return done.stdout
