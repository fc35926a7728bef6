"""The smallest controller: `register`, then `operate` and `step` until the run is finished.

It keeps bus 14 inside a band with the bank at that bus. It starts its own server, whose results
go to the folder `mine`.
"""

import subprocess

from rvsim_api import Client, pb

command = "rvsim serve ieee14 --listen 127.0.0.1:0 --runtime local --out mine"
server = subprocess.Popen(command.split(), stdout=subprocess.PIPE, text=True)
assert server.stdout
address = next(line for line in server.stdout if line.startswith("listening")).split()[-1]

try:
    with Client(address, controller="band") as client:
        frame, finished = client.register(), False
        while not finished:
            now = {m.id: m.value for m in frame.measurements if m.quality == pb.QUALITY_GOOD}
            if abs(error_pu := now.get("voltage:14", 1.05) - 1.05) > 0.01:
                bank = pb.Command(control="shunt:14", raise_steps=1)
                if error_pu > 0:
                    bank = pb.Command(control="shunt:14", lower_steps=1)
                for refusal in client.operate(bank).refusals:
                    print(refusal.control, pb.RefusalReason.Name(refusal.reason), refusal.detail)
            answer = client.step(step=frame.step)
            print(answer.closed.time, f"{answer.closed.loss_mw:.3f} MW")
            frame, finished = answer.frame, answer.finished
finally:
    server.terminate()
    server.wait()
