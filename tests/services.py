"""A stand-in for a service of language models on 127.0.0.1, which speaks OpenAI's protocol and keeps a bill."""

import json
import threading
import time
import zlib
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PRICES = {"small": 1e-6, "large": 2e-5}


class Service(ThreadingHTTPServer):
    """Every `refuses`-th request gets a 429. While it `is_down`, it hangs up. `answered` counts what was billed."""

    request_queue_size, daemon_threads = 256, True

    def __init__(self, seconds=0.01, refuses=0):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.seconds, self.refuses, self.is_down = seconds, refuses, False
        self.bill, self.requests, self.in_flight, self.most_in_flight = 0.0, 0, 0, 0
        self.answered, self.lock = Counter(), threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that is killed hangs up."""

    def reply(self, model, question):
        with self.lock:
            self.requests += 1
            if self.refuses and not self.requests % self.refuses:
                return 429, {"error": {"message": "Rate limit reached."}}
            self.in_flight += 1
            self.most_in_flight = max(self.most_in_flight, self.in_flight)
        time.sleep(self.seconds)
        tokens = 100 + zlib.crc32(question.encode()) % 100
        with self.lock:
            self.in_flight -= 1
            self.bill += tokens * PRICES[model]
            self.answered[model, question] += 1
        text = "right" if zlib.crc32(f"{model}{question}".encode()) % 100 < {"small": 50, "large": 90}[model] else "no"
        choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": text}}
        usage = {"prompt_tokens": tokens - 1, "completion_tokens": 1, "total_tokens": tokens}
        return 200, {"id": "1", "object": "chat.completion", "created": 0, "choices": [choice], "usage": usage}


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.is_down:
            self.close_connection = True
            return
        status, reply = self.server.reply(request["model"], request["messages"][0]["content"])
        body = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
