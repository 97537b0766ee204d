"""Small fleets on disk, and what a run leaves behind."""

import csv
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

from pmucal_gpu import load_result, result_to_dict

HOSTILE_NAMES = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "=1+1",
    "@SUM(A1)",
    "../x",
    "a/b",
    "a_b",
    "A_B",
    "..",
    "CON",
    "[red]",
    "{{ 7*7 }}",
    "东莞—深圳 甲线",
    "#3 100%",
    "long " * 80 + "name",
]


def read_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def write_rows(path, rows):
    with path.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(column for row in rows for column in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path


def stored(out):
    return sorted((out / "lines").glob("*.h5"))


def outcome(out, news=True):
    """Everything in the folder that a user can see, but for how long each scan took and what was loaded.

    The fleet's page says what was new in the last run, so it differs between runs that end alike.
    """
    files = {str(path.relative_to(out)): None for path in out.rglob("*")}
    for path in stored(out):
        document = result_to_dict(load_result(path))
        del document["versions"]
        if document["scan"]:
            del document["scan"]["seconds"]
        files[f"lines/{path.name}"] = document
    shown = ("summary.csv", "history.csv", "index.html") if news else ("summary.csv", "history.csv")
    return files | {name: (out / name).read_text() for name in shown}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening_addresses(process):
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    connections = [connection for member in family for connection in member.net_connections()]
    return [connection.laddr.ip for connection in connections if connection.status == psutil.CONN_LISTEN]


@contextmanager
def running(module, *arguments, **environment):
    """A process that ends with the block, and takes its children along."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    output = subprocess.PIPE if module == "pmucal_gpu" else subprocess.DEVNULL
    with subprocess.Popen(
        command, stdout=output, stderr=output, text=True, env=os.environ | environment
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
                process.kill()
