"""The exported `attitude` on a Cortex-M4F: its size, and what single precision costs in accuracy.

The trials are BROAD's (Laidig, Caruso, Cereatti and Seel; CC BY 4.0), found through STREAMKF_DATA.
They are filtered on this computer, whose floats are the same IEEE 754 ones.
"""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import streamkf
from streamkf.analysis.export.files import export

CROSS = "arm-none-eabi-"
CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
PRECISIONS = ("double", "single")
TEN_DAYS = 864_000.0

# The least program that keeps the whole filter. Its `filter` is the struct to be measured.
FIRMWARE = """
#include "attitude_filter.h"
attitude_filter filter;
void entry(void) {
  attitude_sample sample = attitude_sample_at(0);
  attitude_init(&filter);
  attitude_step(&filter, &sample);
}
"""
# Rows of a time and nine axes, to rows of a quaternion, the restarts and the steps too fine.
REPLAY = """
#include <stdio.h>
#include "attitude_filter.h"
int main(void) {
  static attitude_filter f;
  double in[10];
  attitude_init(&f);
  while (fread(in, sizeof in, 1, stdin)) {
    attitude_sample s = attitude_sample_at(in[0]);
    s.ax = in[1], s.ay = in[2], s.az = in[3], s.gx = in[4], s.gy = in[5], s.gz = in[6];
    s.mx = in[7], s.my = in[8], s.mz = in[9];
    attitude_step(&f, &s);
    double out[6] = {f.outputs.qw, f.outputs.qx, f.outputs.qy, f.outputs.qz, f.resets};
#if ATTITUDE_SINGLE
    out[5] = f.too_fine;
#endif
    fwrite(out, sizeof out, 1, stdout);
  }
}
"""


def output(folder, *command, given=None):
    return subprocess.run(
        command, cwd=folder, input=given, stdout=subprocess.PIPE, check=True
    ).stdout


def deepest_stack(graph):
    """Return the bytes of the deepest chain of calls in GCC's graph, without the C library's."""
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = set(re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph))
    # The only calls through a pointer are to the equations, which nothing else calls.
    uncalled = frames.keys() - {callee for _, callee in calls}
    calls |= {("__indirect_call", name) for name in uncalled if ":" in name}

    def depth(name):
        below = (depth(callee) for caller, callee in calls if caller == name)
        return int(frames.get(name, 0)) + max(below, default=0)

    return depth("attitude_step")


def sizes(folder):
    """Return the bytes of the filter's flash, of that with the C library's, of RAM and of stack."""
    gcc = [f"{CROSS}gcc", *CORTEX_M4F, "-std=c99", "-Os"]
    (folder / "firmware.c").write_text(FIRMWARE)
    output(folder, *gcc, "-fcallgraph-info=su", "-c", "attitude_filter.c")
    link = ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections,-e,entry"]
    output(folder, *gcc, *link, "firmware.c", "attitude_filter.o", "-lm", "-o", "firmware")
    rows = output(folder, f"{CROSS}size", "attitude_filter.o", "firmware").splitlines()[1:]
    flash = (sum(map(int, row.split()[:2])) for row in rows)
    symbols = output(folder, f"{CROSS}nm", "-S", "firmware").decode()
    struct = int(re.search(r"(\w+) B filter$", symbols, re.MULTILINE)[1], 16)
    return *flash, struct, deepest_stack((folder / "attitude_filter.ci").read_text())


def degrees_between(a, b):
    a, b = (q / np.linalg.norm(q, axis=1, keepdims=True) for q in (a, b))
    chord = np.minimum(*(np.linalg.norm(a + sign * b, axis=1) for sign in (1, -1)))
    return np.degrees(4 * np.arcsin(chord / 2))


def compare(folders, trials):
    for folder in folders:
        (folder / "replay.c").write_text(REPLAY)
        output(folder, "cc", "-std=c99", "-O1", "replay.c", "attitude_filter.c", "-lm", "-oreplay")

    def replay(folder, rows):
        return np.frombuffer(output(folder, "./replay", given=rows.tobytes())).reshape(-1, 6)

    logs = [np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(10)) for path in trials]
    print(f"  single against double on {len(logs)} BROAD trials, over every row")
    print("  axes  uptime    RMS deg  largest deg  restarts (double)  too fine  worst trial")
    for axes in (6, 9):
        given = [np.where(np.arange(10) <= axes, rows, np.nan) for rows in logs]
        doubles = [replay(folders[0], rows) for rows in given]
        for uptime in (0, TEN_DAYS):
            singles = [replay(folders[1], rows + uptime * np.eye(10)[0]) for rows in given]
            pairs = zip(singles, doubles, strict=True)
            angles = [degrees_between(a[:, :4], b[:, :4]) for a, b in pairs]
            rms, largest = np.mean(np.concatenate(angles) ** 2) ** 0.5, list(map(np.max, angles))
            restarts, too_fine = sum(track[-1, 4:] for track in singles)
            print(
                f"  {axes:4}  {uptime / 86400:2.0f} days  {rms:8.5f}  {np.max(largest):11.5f}  "
                f"{restarts:8.0f} ({sum(track[-1, 4] for track in doubles):6.0f})  "
                f"{too_fine:8.0f}  {trials[np.argmax(largest)].name.removesuffix('.csv.gz')}",
                flush=True,
            )


def run():
    """The exported `attitude`: bytes on a Cortex-M4F, and single precision against double."""
    data = os.environ.get("STREAMKF_DATA", Path(__file__).parents[2] / "shared" / "data")
    trials = sorted(Path(data).glob("broad/*.csv.gz"))
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, precision) for precision in PRECISIONS]
        for folder in folders:
            export(streamkf.load("attitude"), folder, single=folder.name == "single")
        if shutil.which(f"{CROSS}gcc"):
            version = output(scratch, f"{CROSS}gcc", "-dumpversion").decode().strip()
            print(f"  bytes, by {CROSS}gcc {version} at -Os")
            print(" " * 8, *(f"{h:>10}" for h in ("flash", "with libm", "struct", "stack")))
            for folder in folders:
                print(f"  {folder.name}", *(f"{size:10,}" for size in sizes(folder)), flush=True)
        else:
            print(f"  sizes skipped: there is no {CROSS}gcc")
        if not trials:
            print("  accuracy skipped: the BROAD trials are absent; STREAMKF_DATA names the folder")
        elif not shutil.which("cc"):
            print("  accuracy skipped: there is no cc")
        else:
            compare(folders, trials)
