"""Use every dependency once, in an environment that `.ci/platforms` has just installed."""

import json
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pypowsybl

from rvsim_api.client import Client

RVSIM = str(Path(sys.executable).with_name("rvsim"))
LOCAL = "--runtime local"


def rvsim(line):
    done = subprocess.run([RVSIM, *line.split()], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0 and "Traceback" not in done.stderr, (line, done.stderr)
    return done.stdout


def loss_mwh(folder):
    return json.loads(Path(folder, "summary.json").read_text())["loss_mwh"]


def write_load():
    book = openpyxl.Workbook()
    book.active.append(["Time", "Load [MW]"])
    for hour in range(24):
        book.active.append([datetime(2024, 1, 15) + timedelta(hours=hour), 80 + hour])
    book.save("load.xlsx")


def serve():
    words = f"serve ieee9 --listen 127.0.0.1:0 {LOCAL} --out served".split()
    with subprocess.Popen([RVSIM, *words], stdout=subprocess.PIPE, text=True) as server:
        try:
            line = next(line for line in server.stdout if line.startswith("listening on"))
            with Client(line.split()[-1]) as client:
                assert client.wait().id
        finally:
            server.terminate()


def main():
    rvsim("plan ieee30 --out plan")  # on Ray
    assert abs(loss_mwh("plan") - 298.8) < 0.1, loss_mwh("plan")  # as on cyipopt
    rvsim("verify plan")
    write_load()
    rvsim("init pandapower:case14 --load load.xlsx")
    with open("scenario.toml", "a") as file:
        file.write("\n[method.linear-lp]\nsubsystems = 2\n")
    rvsim(f"plan scenario.toml --method linear-lp {LOCAL} --out linear")
    assert Path("linear/report.html").stat().st_size
    rvsim(f"site ieee14-siting --method elite-ga {LOCAL} --out sited")
    rvsim("flow simbench:1-LV-rural1--0-sw")
    pypowsybl.network.create_ieee14().save("ieee14.xiidm", "XIIDM")
    rvsim("flow ieee14.xiidm")
    assert "replay" in rvsim("--help")
    serve()
    print(f"installed: Python {sys.version.split()[0]} planned, verified, sited and served")


if __name__ == "__main__":
    main()
