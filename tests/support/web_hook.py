"""A web hook on loopback that notifications are sent to, and that can misbehave."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

SECRET = "t0ken-9f3a"


@contextlib.contextmanager
def web_hook():
    """Set `status` to have it refuse, or to None to have it hang."""
    hook, ending = SimpleNamespace(status=200, delay_s=0, asked=0, received=[]), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body, status = self.rfile.read(int(self.headers["Content-Length"])), hook.status
            hook.asked += 1
            if status is None:
                ending.wait()
                return
            if status == 200:
                hook.received.append(json.loads(body))
            ending.wait(hook.delay_s)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(self.path.encode())  # as error pages do, with the secret in it

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        hook.address = f"127.0.0.1:{server.server_port}"
        hook.url = f"json://user:{SECRET}@{hook.address}/{SECRET}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield hook
        finally:
            ending.set()
            server.shutdown()
