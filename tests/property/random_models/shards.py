"""Two gloo processes on the loopback device, which stay for many models."""

import faulthandler
import multiprocessing
import os
import pickle
import random
import sys
import tempfile
import traceback
from pathlib import Path

import torch
import torch.distributed as dist

from random_models.interruptions import at_once
from random_models.problem import Problem
from random_models.runs import Outcome, running

_PATIENCE = 120  # seconds, after which the processes count as waiting for each other


class Refusal(ValueError):
    """Both processes raised a ValueError."""


class Pair:
    """Starts the processes when they are first needed, and again after one of them has failed."""

    def __init__(self, folder):
        self.folder, self.processes, self.pipes = folder, [], []

    def run(self, recipe, engine, way=at_once):
        """The outcome of the whole system, when it is solved in a ``way`` of `interruptions`."""
        if not self.processes:
            self._start()
        for pipe in self.pipes:
            pipe.send((recipe, engine, way))
        try:
            first, second = (self._answer(pipe) for pipe in self.pipes)
        except BaseException:
            self.close()
            raise
        if isinstance(first, Refusal) and isinstance(second, Refusal):
            raise first
        assert first.compiled == second.compiled
        for name, value in first.values.items():
            if name in ("variance", "shared") or name.startswith("state"):
                assert torch.equal(value, second.values[name]), f"The processes differ in {name}."
            else:
                first.values[name] = torch.cat([value, second.values[name]], -2)
        return first

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()
        self.processes, self.pipes = [], []

    def _start(self):
        context = multiprocessing.get_context("spawn")
        store = Path(tempfile.mkdtemp(dir=self.folder), "store")
        for rank in range(2):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(store, rank, theirs), daemon=True)
            process.start()
            theirs.close()
            self.processes.append(process)
            self.pipes.append(ours)

    def _answer(self, pipe):
        assert pipe.poll(_PATIENCE), "A process does not answer. Its stack is in stderr."
        answer = pickle.loads(pipe.recv_bytes())
        assert isinstance(answer, Outcome | Refusal), answer
        return answer


def shard_sizes(recipe):
    first = random.Random(recipe.number).randrange(1, recipe.particles)
    return first, recipe.particles - first


def _serve(store, rank, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store.as_uri(), rank=rank, world_size=2)
    while True:
        recipe, engine, way = pipe.recv()
        faulthandler.dump_traceback_later(_PATIENCE - 10, file=sys.__stderr__)
        try:
            answer = _solve_shard(recipe, engine, way, rank)
        except ValueError as error:
            answer = Refusal(str(error))
        except Exception:
            answer = traceback.format_exc()
        faulthandler.cancel_dump_traceback_later()
        pipe.send_bytes(pickle.dumps(answer))


def _solve_shard(recipe, engine, way, rank):
    with running(recipe, engine, gradients=False) as (outcome, mode):
        problem = Problem(recipe)
        problem.x0 = problem.x0.split(shard_sizes(recipe), -2)[rank]
        way(outcome, problem, compile=mode, group=dist.group.WORLD)
        outcome.keep_state(problem)
    return outcome
