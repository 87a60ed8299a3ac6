"""A PostgreSQL server of our own on loopback, and a cable to it that can be cut."""

import contextlib
import itertools
import os
import select
import shutil
import signal
import socket
import socketserver
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import psycopg
import pytest

from regfleet.daemon.host.config import StoreConfig
from regfleet.daemon.store.postgres import PostgresStore
from regfleet.demo.broker import free_port
from tests.support.peer import eventually

PASSWORD = "correct horse's staple"


def _programs():
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), shutil.which("initdb")]
    if found[0] is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    return Path(found[0]).resolve().parent


class Server:
    def __init__(self, folder):
        self.port, self._folder, self._programs = free_port(), folder, _programs()
        self._names = (f"fleet{n}" for n in itertools.count())
        self._options = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        (folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # as which it refuses to run
            self._options["user"] = "nobody"
            for path in (folder, folder / "password"):
                shutil.chown(path, "nobody")
        login = ["-U", "regfleet", "--pwfile", "password", "-A", "scram-sha-256"]
        initdb = [self._programs / "initdb", "data", *login, "--no-sync", "--no-locale", "-EUTF8"]
        subprocess.run(initdb, check=True, **self._options)

    def start(self):
        where = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        self._process = subprocess.Popen(
            [self._programs / "postgres", *where, "-F"], **self._options
        )
        address = self._url("postgres").encode()
        eventually(lambda: psycopg.pq.PGconn.ping(address) == psycopg.pq.Ping.OK, "PostgreSQL")

    def stop(self):
        self._process.send_signal(signal.SIGINT)
        self._process.wait()

    @contextlib.contextmanager
    def down(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def new_database(self):
        name = next(self._names)
        with connect(StoreConfig(self._url("postgres"))) as admin:
            admin.execute(f"CREATE DATABASE {name}")
        return StoreConfig(self._url(name))

    def _url(self, name):
        return f"postgresql://regfleet@127.0.0.1:{self.port}/{name}"


@contextlib.contextmanager
def postgres_server():
    with tempfile.TemporaryDirectory(prefix="regfleet-postgres-") as folder:
        server = Server(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()


def connect(database):
    return psycopg.connect(database.url, password=PASSWORD, autocommit=True)


@contextlib.contextmanager
def leading(database):
    with PostgresStore.open(database) as store:
        assert store.lease.claim(expired_too=False)
        yield store


@contextlib.contextmanager
def cable(server, database):
    """Gives the database by another port, and an event that holds up all traffic while set."""
    cut = threading.Event()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with (
                contextlib.suppress(OSError),
                socket.create_connection(("127.0.0.1", server.port)) as far,
            ):
                other = {self.request: far, far: self.request}
                while data := (end := select.select(other, [], [])[0][0]).recv(65_536):
                    while cut.is_set():
                        time.sleep(0.02)
                    other[end].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=[0.05]).start()
        try:
            url = database.url.replace(f":{server.port}/", f":{relay.server_address[1]}/")
            yield StoreConfig(url), cut
        finally:
            cut.clear()
            relay.shutdown()
