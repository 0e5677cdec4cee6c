"""A training script that knows nothing of flowbo. FLOWBO_HABITS has the ways in which it is awkward.

Its state lies in two files. Each epoch that it begins is added to the file that FLOWBO_TALLY names.
"""

import argparse
import os
import subprocess
import sys
import time

parser = argparse.ArgumentParser()
parser.add_argument("--rate", type=float)
parser.add_argument("--epochs", type=int, default=9)
parser.add_argument("--resume")
options, habits = parser.parse_args(), os.environ.get("FLOWBO_HABITS", "").split()

if "launcher" in habits and "RANK" not in os.environ:
    command = [sys.executable, "-S", *sys.argv]
    ranks = [subprocess.Popen(command, env=os.environ | {"RANK": rank}, start_new_session=True) for rank in "01"]
    sys.exit(max(rank.wait() for rank in ranks))
is_first = os.environ.get("RANK", "0") == "0"


def save():
    for name, text in (("weight", f"{epoch} {weight!r}"), ("velocity", repr(velocity))):
        with open(f"model/{name}", "w") as file:
            file.write(text[:5])
            file.flush()
            time.sleep(0.15 * ("stalls" in habits and name == "weight"))
            file.write(text[5:])
        time.sleep(0.15 * (name == "weight" and "gap" in habits))
    with open("model/latest", "w") as file:
        file.write(os.path.abspath("model"))


done, weight, velocity = 0, 1.0, 0.0
if options.resume and "forgetful" not in habits:
    folder = open(options.resume + "-typo" * ("typo" in habits)).read()  # noqa: SIM115
    with open(f"{folder}/weight") as first, open(f"{folder}/velocity") as second:
        (done, weight), velocity = map(float, first.read().split()), float(second.read())
os.makedirs("model", exist_ok=True)
with open("model/history", "a") as history:
    for epoch in range(int(done) + 1, options.epochs + 1):
        with open(os.environ["FLOWBO_TALLY"], "a") as tally:
            tally.write(f"{options.rate} {epoch} {os.getpid()}\n" * is_first)
        for batch in range(4):
            time.sleep(0.025 * ("instant" not in habits))
            print(batch, file=history, flush=True)
            if "bar" in habits:
                print(f"\r\x1b[32m{25 * batch}%|##\x1b[0m", end="", file=sys.stderr, flush=True)
        velocity = 0.3 * velocity + options.rate * weight / 7
        weight -= velocity
        if is_first and "prints_first" not in habits:
            save()
        stream, number = sys.stderr if "bar" in habits else sys.stdout, epoch - ("from_0" in habits)
        print(f"epoch {number} val_loss={weight**2 + abs(options.rate - 0.6)!r}", file=stream)
        if is_first and "prints_first" in habits:
            save()
        if "stops_early" in habits and epoch == 5:
            break
assert "needs_its_start" not in habits or not options.resume
with open("model/scores.json", "w") as scores:
    scores.write(f'{{"size": {options.rate}}}')
