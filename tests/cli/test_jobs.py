"""`sparsetr drive` and `sparsetr step`, on programs that are really compiled or that really misbehave."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from support import ROOT

from sparsetr import Optimizer
from sparsetr.cli.jobs.exchange import read_results
from sparsetr.cli.main import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="drive needs a POSIX system")

# sum((x_i - i)^4 + (x_i - i)^2), whose minimum in [0, 2.5] is at (1, 2, 2.5). It logs each finished run's x.
# The shell commands in FOLDER.sh, if there are any, follow the run in that folder.
PROGRAM = """\
#!/bin/sh
sleep ${PAUSE:-0}
awk '{ d = $1 - NR; f += d^4 + d^2; printf "%.15e\\n", 4 * d^3 + 2 * d > "g.txt" }
     END { printf "%.15e\\n", f > "f.txt" }' x.txt
echo $(cat x.txt) >> ../../finished.log
if [ -e "../../${PWD##*/}.sh" ]; then . "../../${PWD##*/}.sh"; fi
"""
DRIVE = "drive --x0 x0.txt --lower 0 --upper 2.5 --dir job"
F = 0.5**4 + 0.5**2


@pytest.fixture
def program(folder):
    """Writes the program and x0.txt. It returns a function that adds commands to one run."""
    (folder / "simulate").write_text(PROGRAM)
    (folder / "simulate").chmod(0o755)
    (folder / "x0.txt").write_text("0.1\n0.2\n0.3\n")
    return lambda number, commands: (folder / f"run-{number:06d}.sh").write_text(commands)


def finished():
    return Path("finished.log").read_text().splitlines()


def stepped(command, first, *simulate):
    """Call `step`, and run the program in its folders, until it says to stop."""
    run = command(f"step job --json {first}")
    while run.code == 0:
        for name in run.json["folders"]:
            subprocess.run(simulate, cwd=name, check=True)
        run = command("step job --json")
    return run


def compiled(folder, compiler, source, *flags):
    if shutil.which(compiler) is None:
        pytest.skip(f"needs {compiler}")
    subprocess.run([compiler, "-O2", "-o", folder / "simulate", ROOT / "examples" / source, *flags], check=True)


def solved_by(how, command, options, *arguments):
    if how == "drive":
        run = command(f"drive {options} --dir job --json -- ./simulate {' '.join(arguments)}")
    else:
        run = stepped(command, options, os.path.abspath("simulate"), *arguments)
    assert run.code == {"drive": 0, "step": 4}[how] and run.json["success"]
    return run.json


@pytest.mark.parametrize("how", ["drive", "step"])
def test_the_fortran_example(command, folder, how):
    compiled(folder, "gfortran", "rod.f90")
    np.savetxt("x0.txt", np.ones(n := 20))
    nodes, K = np.arange(1, n + 1) / (n + 1), (n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))

    def misfit(q):
        t = scipy.optimize.fsolve(lambda t: K @ t + t**3 - q, 0 * q, fprime=lambda t: K + np.diag(3 * t**2))
        error = (t - 1) * (np.abs(nodes - 0.5) < 0.25)
        return (error @ error + 1e-5 * q @ q) / 2, np.linalg.solve(K + np.diag(3 * t**2), error) + 1e-5 * q

    least = scipy.optimize.minimize(misfit, np.ones(n), jac=True, bounds=[(0, 40)] * n, tol=1e-14).fun / (n + 1)
    record = solved_by(how, command, "--x0 x0.txt --lower 0 --upper 40")
    assert record["fun"] == pytest.approx(least, rel=1e-5) and record["simulations"] == record["nfev"] <= 60


@pytest.mark.parametrize("how", ["drive", "step"])
def test_the_c_example_by_differences_on_two_workers(command, folder, how):
    compiled(folder, "cc", "epidemic.c", "-lm")
    np.savetxt("x0.txt", [0.2, 0.2])
    susceptible, infected, days = 0.999, 0.001, []
    for rate in np.repeat([0.35, 0.15], 20):
        for _ in range(20):
            cases = rate * susceptible * infected / 20
            susceptible, infected = susceptible - cases, infected + cases - 0.14 * infected / 20
        days.append(infected)
    np.savetxt("infected.txt", days)
    options = "--x0 x0.txt --lower 0.05 --upper 1 --copy infected.txt --workers 2 --fatol 1e-8"
    record = solved_by(how, command, options, "infected.txt")
    assert np.loadtxt(Path(record["best_folder"], "x.txt")) == pytest.approx([0.35, 0.15], rel=1e-3)


def test_the_outputs_and_a_second_call_that_runs_nothing(command, program):
    first = command(f"{DRIVE} --output x.txt --plot x.png --keep 2 -- ./simulate")
    assert first.code == 0 and np.loadtxt("x.txt") == pytest.approx([1, 2, 2.5], abs=1e-3) and Path("x.png").exists()
    assert "best f" in first.out and 2 <= len(list(Path("job").glob("run-*"))) <= 3
    count, again = len(finished()), command(f"{DRIVE} --json -- ./simulate").json
    assert len(finished()) == count == again["simulations"] and again["fun"] == pytest.approx(F, rel=1e-6)
    assert float(Path(again["best_folder"], "f.txt").read_text()) == again["fun"]
    assert command(f"{DRIVE} --json --tol 1e-12 -- ./simulate").json["simulations"] > count


def test_arguments_and_paths_stay_as_they_are(folder, program, capfd):
    words = ["two words", "$HOME; *", "--json", "-h", "--lower", "-1", "", "--"]
    (folder / "my data").mkdir()
    (folder / "my data" / "a mesh").write_text("nodes")
    (folder / "my program").write_text(PROGRAM + 'printf "%s\\n" "$@" "$(cat "my data/a mesh")" > words')
    (folder / "my program").chmod(0o755)
    assert main(["drive", "--x0", "x0.txt", "--dir", "my job", "--copy", "my data", "--", "./my program", *words]) == 0
    assert Path("my job/run-000002/words").read_text().splitlines() == [*words, "nodes"]
    assert "converged" in capfd.readouterr().out


FAULTS = {
    "exit 3": "it exited with code 3",
    "kill -SEGV $$": "it was ended by signal 11",
    "sleep 60": "it was ended at the time limit of 2 s",
    "rm f.txt": "it wrote no f.txt",
    "rm g.txt": "it wrote no g.txt",
    ": > f.txt": "f.txt is empty",
    "echo NaN > f.txt": "f.txt",
    "echo '*********' > f.txt": "f.txt",
    "echo 1 2 > g.txt": "g.txt holds 2 values, but the problem has 3",
    "printf 1.23 > f.txt": "f.txt is cut short",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_rejects_the_step_and_is_logged(command, program, fault):
    program(4, fault)
    run = command(f"{DRIVE} --timeout 2 --json -- ./simulate")
    assert run.code == 0 and run.json["fun"] == pytest.approx(F, rel=1e-5)
    (line,) = [line for line in run.err.splitlines() if "failed" in line]
    assert f"{Path('job', 'run-000004')}: {FAULTS[fault]}" in line


def test_a_failure_at_the_start_shows_the_output_and_is_tried_again(command, program):
    program(1, "echo reading the mesh; echo no licence >&2; exit 1")
    run = command(f"{DRIVE} -- ./simulate")
    assert run.code == 2 and "run-000001" in run.error and run.error.endswith("reading the mesh | no licence")
    assert command(f"{DRIVE} -- ./simulate").code == 0


def test_retries_hide_a_failure_from_the_solver(command, program):
    program(3, "exit 1")
    record = command(f"{DRIVE} --retries 1 --json -- ./simulate").json
    assert record["simulations"] == record["nfev"] + 1 and finished()[2] == finished()[3]


def test_a_copied_result_is_never_read(command, folder, program):
    (folder / "f.txt").write_text("1\n")
    assert "it wrote no f.txt" in command(f"{DRIVE} --copy f.txt -- true").error


def test_another_problem_another_command_and_a_missing_program_are_refused(command, program):
    assert "write ./simulate" in command(f"{DRIVE} -- simulate").error
    assert "after --" in command(DRIVE).error
    assert "must be a file" in command("drive --x0 1 --dir job -- ./simulate").error
    assert command(f"{DRIVE} --maxfev 2 -- ./simulate").code == 1
    assert "another --upper" in command(f"{DRIVE} --upper 3 -- ./simulate").error
    assert "another command" in command(f"{DRIVE} -- ./simulate coarse").error
    assert "another --x0" in command("step job --x0 0.5").error
    assert "holds no job yet" in command("step other").error and len(finished()) == 2


@pytest.mark.parametrize(("spoilt", "code"), [("", 0), ("sed -i.old 's/^-//' g.txt\n", 1)])
def test_the_gradient_is_checked(command, folder, program, spoilt, code):
    (folder / "simulate").write_text(PROGRAM + spoilt)
    run = command(f"{DRIVE} --check --json -- ./simulate")
    assert (run.code, run.json["ok"]) == (code, not code)


@pytest.mark.parametrize("suffix", ["npy", "bin"])
def test_binary_files(command, folder, program, suffix):
    read, write = ("np.load", "np.save(name, value)") if suffix == "npy" else ("np.fromfile", "value.tofile(name)")
    (folder / "model.py").write_text(
        f"import numpy as np\nd = {read}('x.{suffix}') - 1\n"
        f"for name, value in ('f.{suffix}', d @ d), ('g.{suffix}', 2 * d):\n    {write}\n"
    )
    run = command(f"{DRIVE} --format {suffix} --ftarget 1e-8 --json -- {sys.executable} {folder / 'model.py'}")
    assert run.code == 0 and run.json["fun"] <= 1e-8


def test_fortrans_own_formats(folder):
    marker = (16).to_bytes(4, "little")
    (folder / "g.bin").write_bytes(marker + np.array([1.5, -2.0]).tobytes() + marker)
    (folder / "f.txt").write_text("  0.12500000D-101\n")
    f, g, _ = read_results(folder, 2, None, [])
    assert f == 0.125e-101 and list(g) == [1.5, -2]


def test_step_names_a_folder_again_until_something_is_written_there(command, program):
    assert command("step job --x0 x0.txt").out.split() == command("step job").out.split() == ["job/run-000001"]
    subprocess.run(os.path.abspath("simulate"), cwd="job/run-000001", check=True)
    assert command("step job").out.split() == ["job/run-000002"]
    Path("job/run-000002/slurm.out").write_text("out of memory")
    assert "run-000002: it wrote no f.txt" in command("step job").err
    subprocess.run(os.path.abspath("simulate"), cwd="job/run-000003", check=True)
    assert "run-000003: --failed was given" in command("step job --failed").err
    assert [command("step job").out.split() for _ in range(3)] == [["job/run-000004"]] * 2 + [["job/run-000005"]]


def driver(*options, pause=0.0):
    words = [sys.executable, "-m", "sparsetr", *DRIVE.split(), "--json", *options, "--", "./simulate"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(words, env=os.environ | {"PAUSE": str(pause)}, **streams)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("options", [(), ("--no-gradient", "--workers", "2")], ids=["gradient", "differences"])
def test_a_driver_that_is_killed_at_random_repeats_no_simulation(program, options):
    rng, kills = np.random.default_rng(0), 0
    while True:
        before = len(list(Path().glob("job/run-*")))
        with driver(*options, pause=0.03) as process:
            if kills < 6:
                wait_for(lambda n=before: len(list(Path().glob("job/run-*"))) > n or process.poll() is not None)
                time.sleep(rng.uniform(0, 0.12))
                process.kill()
            output = process.communicate(timeout=120)[0]
        if process.returncode != -signal.SIGKILL:
            break
        kills += 1
    record, points = json.loads(output), finished()
    assert record["success"] and kills >= 3 and len(set(points)) == len(points) <= record["nfev"]

    # The run is the unbroken one.
    shutil.rmtree("job")
    with driver(*options) as process:
        assert json.loads(process.communicate(timeout=120)[0])["fun"] == record["fun"]
    assert sorted(finished()[len(points) :]) == sorted(points)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_children_and_a_second_driver_is_refused(command, program, number):
    program(5, "sleep 100 & echo $! > ../../child; wait")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A driver would inherit an ignored one.
    with driver("--output", "x.txt") as process:
        signal.signal(signal.SIGINT, previous)
        wait_for(lambda: Path("child").exists() and Path("child").read_text().endswith("\n"))
        assert "in use by another driver" in command(f"{DRIVE} -- ./simulate").error
        process.send_signal(number)
        record = json.loads(process.communicate(timeout=60)[0])
    assert (
        process.returncode == 128 + number and record["status_name"] == "INTERRUPTED" and np.loadtxt("x.txt").size == 3
    )
    state = subprocess.run(["ps", "-o", "stat=", "-p", Path("child").read_text().strip()], capture_output=True).stdout
    assert state.strip()[:1] in (b"", b"Z")
    assert command(f"{DRIVE} -- ./simulate").code == 0


def test_a_job_of_format_1_goes_on(command, program):
    """It was stopped by --maxfev 6, and its run folders have been removed."""
    shutil.copytree(ROOT / "tests" / "formats" / "job-1", "job")
    record = command(f"{DRIVE} --json -- ./simulate").json
    assert record["fun"] == pytest.approx(F, rel=1e-6) and record["simulations"] == 6 + len(finished())
    assert float(finished()[0].split()[2]) > 2


def test_the_record_of_a_job_is_an_optimizers(command, program):
    record = command(f"{DRIVE} --json -- ./simulate").json
    assert Optimizer([0.1, 0.2, 0.3], bounds=(0, 2.5), folder="job/record").result.fun == record["fun"]


def test_the_shell_blocks_of_the_manual_run(folder, monkeypatch):
    """Slurm's two commands are played by scripts."""
    compiled(folder, "gfortran", "rod.f90")
    shutil.copytree(ROOT / "examples", "examples")
    driving, batch = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "programs.md").read_text("utf-8"), re.DOTALL)
    (folder / "bin").mkdir()
    for name, line in {
        "sparsetr": f'"{sys.executable}" -m sparsetr "$@"',
        "srun": '"$@"',
        "sbatch": "touch queued",
    }.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\nexec {line}\n")
        (folder / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_SUBMIT_DIR", str(folder))
    subprocess.run(["sh", "-ec", driving], check=True)
    assert np.loadtxt("best.txt").size == 100 and Path("rod.png").exists()

    shutil.rmtree("job")
    subprocess.run(["sh", "-c", "sparsetr step job --x0 x0.txt --lower 0 --upper 40 --ftarget 0.1"], check=True)
    jobs, queued = 0, Path("queued")
    queued.touch()
    while queued.exists():
        queued.unlink()
        subprocess.run(["bash", "-c", batch], check=True)
        jobs += 1
    assert jobs > 2 and len(list(Path("job").glob("run-*"))) == jobs - 1
