"""Keeps a row in SQLite for each POST, at $DB. It answers its version, and /ids lists the rows.

It has no SIGTERM handler, so in WAL mode its rows are still in the side file when it is stopped.
"""

import os
import sqlite3
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

VERSION = Path("version").read_text()
if VERSION.startswith("exits"):
    sys.exit("this version does not start")

PATH = Path(os.environ.get("DB", "data/app.db"))
PATH.parent.mkdir(parents=True, exist_ok=True)
database = sqlite3.connect(PATH, isolation_level=None, timeout=30, check_same_thread=False)
database.execute("pragma synchronous = off")
database.execute("pragma journal_mode = wal")
database.execute("create table if not exists notes (id text)")
turn = threading.Lock()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self, text: str) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text.encode())

    def do_GET(self) -> None:
        with turn:
            rows = database.execute("select id from notes").fetchall() if self.path == "/ids" else [[VERSION]]
        self.answer("\n".join(row[0] for row in rows))

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with turn:
            database.execute("insert into notes values (?)", parse_qs(urlparse(self.path).query)["id"])
        self.answer(VERSION)

    def log_message(self, *_: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 64


Server((os.environ["HOST"], int(os.environ["PORT"])), Handler).serve_forever()
