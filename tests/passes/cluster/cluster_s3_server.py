"""moto's S3 server on loopback, behind a check of the access key and the faults listed in a file."""

import json
import logging
import re
import sys
import threading
from collections import Counter
from pathlib import Path

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

folder, *keys = Path(sys.argv[1]), *sys.argv[2:]
moto, seen, lock = create_backend_app("s3"), Counter(), threading.Lock()


def fault(line, key):
    if key not in keys:
        return 403, "InvalidAccessKeyId", f"The access key {key} does not exist."
    rule = json.loads((folder / "fault.json").read_text())
    if rule and re.search(rule["pattern"], line):
        seen[rule["id"]] += 1
        seen[rule["id"], line] += 1
        if seen[rule["id"]] > rule["after"] and seen[rule["id"], line] <= rule["times"]:
            return rule["status"], rule["code"], f"Injected fault for {key}."
    return None


def application(environ, start_response):
    request = Request(environ, shallow=True)
    key = re.search(r"Credential=([^/]*)|$", request.headers.get("Authorization", ""))[1]
    line = f"{request.method} {request.full_path.rstrip('?')}"
    with lock:  # moto is not safe for threads
        found = fault(line, key)
        with open(folder / "requests.log", "a") as log:
            print(key, "fault" if found else "served", line, file=log)
        if found is None:
            return list(moto(environ, start_response))
    Request(environ).get_data()
    body = "<Error><Code>{}</Code><Message>{}</Message></Error>".format(*found[1:])
    return Response(body, found[0], content_type="application/xml")(environ, start_response)


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server("127.0.0.1", 0, application, threaded=True)
(folder / "port.tmp").write_text(str(server.port))
(folder / "port.tmp").rename(folder / "port")
server.serve_forever()
