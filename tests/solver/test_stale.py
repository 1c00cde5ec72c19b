"""Recordings and checkpoints depend on all that a run reads, however the model is written."""

import ast
import math
import sys
import types
import warnings
from pathlib import Path

import pytest
import torch

import torchmv as mv
from torchmv.snapshot import Snapshot
from torchmv.snapshot.inspection import entry_points
from torchmv.storage.fingerprint import fingerprint

X0 = torch.linspace(0.5, 1.5, 12, dtype=torch.float64).view(6, 2)
GRID = {"t1": 0.5, "steps": 4}
START = """
import collections, dataclasses, functools, types, typing
import numpy as np, torch, torchmv as mv
K = 1.0
class Plain(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu): return -x
    def diffusion(self, t, x, mu): return 0.5
class Spring(mv.KineticSDE):
    friction, temperature = 1.0, 1.0
    def force(self, t, x, mu): return -x[..., :1]
options = {}
"""


def script(source):
    """The global variables of a user's script, which defines `stepper`."""
    scope = {"__name__": "user"}
    exec(START + source, scope)
    return scope


def final(scope, **options):
    return mv.solve(scope["stepper"], X0, **GRID, **scope["options"], **options).final


def method(base, definition, scheme="Euler", more=""):
    return f"class Model({base}):\n    {definition}\nstepper = mv.{scheme}(Model())\n{more}"


def in_drift(value, before=""):
    return before + "\n" + method("Plain", f"def drift(self, t, x, mu): return -({value}) * x")


SHARED = "def shared_drift(self, t, mu): return K\n    def drift(self, t, x, mu): return mu.shared"
#: In each script, another method or attribute that the library reaches reads the global K.
READERS = {
    "drift": in_drift("K"),
    "diffusion": method("Plain", "def diffusion(self, t, x, mu): return K"),
    "common_diffusion": method(
        "Plain", "def common_diffusion(self, t, x, mu): return K * x[..., None]"
    ),
    "stiff_drift": method("Plain", "def stiff_drift(self, t, x, mu): return -K * x", "SplitStep"),
    "shared_drift": method("Plain", SHARED, more="options = {'shared': 0.0}"),
    "force": method("Spring", "def force(self, t, x, mu): return -K * x[..., :1]", "BAOAB"),
    "friction": method("Spring", "friction = property(lambda self: K)", "BAOAB"),
    "temperature": method("Spring", "temperature = property(lambda self: K)"),
    "assigned force": method("Spring", "pass", more="stepper.model.force = lambda *_: K"),
    "force of a mixin": "class Mixin:\n    def force(self, t, x, mu): return K\n"
    + method("Mixin, Spring", "pass", "BAOAB"),
    "addition to a shipped model": method(
        "mv.models.OrnsteinUhlenbeck",
        "dim = 2\n    def stiff_drift(self, t, x, mu): return -K * x",
        "SplitStep",
    ),
    "overridden method": "class Base(Plain):\n    def drift(self, t, x, mu): return -K * x\n"
    + method("Base", "def drift(self, t, x, mu): return 2 * super().drift(t, x, mu)"),
    "method of an own scheme's model": "class Own(mv.Stepper):\n"
    "    def forward(self, t, x, increment): return x + self.model.kick() * increment.dt\n"
    + method("Plain", "def kick(self): return K", more="stepper = Own(stepper.model)"),
    "method of a held object": "class Helper:\n    def rate(self): return K\n"
    + in_drift("self.helper.rate()")
    + "stepper.model.helper = Helper()",
    "module that the drift builds": "class Pull(torch.nn.Module):\n"
    "    def __init__(self): super().__init__(); self.k = K\n" + in_drift("Pull().k"),
    "inherited constructor": "class A:\n    def __init__(self): self.k = K\nclass B(A): pass"
    + in_drift("B().k"),
    "__post_init__": "@dataclasses.dataclass\nclass A:\n    def __post_init__(self): self.k = K"
    + in_drift("A().k"),
    "property of a named tuple": "class P(typing.NamedTuple):\n    k = property(lambda self: K)"
    + in_drift("p.k", "\np = P()"),
    "method added tomorrow": "Future = type('Future', (Plain,), {'__module__': 'torchmv.model'})\n"
    "Future.pull = None\n"
    "exec('def drift(self, t, x, mu): return self.pull(x)', library := {'__name__': 'torchmv'})\n"
    "Future.drift = library['drift']\n" + method("Future", "def pull(self, x): return -K * x"),
}
each_reader = pytest.mark.parametrize("source", READERS.values(), ids=READERS)


@each_reader
def test_a_change_between_two_calls_counts(source, machine):
    scope = script(source)
    first = final(scope)
    scope["K"] = 9.0
    expected = final(scope, compile=False)
    assert not torch.allclose(first, expected)
    scope["K"] = 1.0
    final(scope)
    scope["K"] = 9.0
    torch.testing.assert_close(final(scope), expected)


@each_reader
def test_a_change_in_a_callback_counts(source, replayed):
    def run(mode):
        scope = script(source)
        return final(scope, compile=mode, callback=lambda step, t, x: scope.update(K=1.0 + step))

    assert torch.equal(run("auto"), run(False))


def test_a_spring_gets_its_new_stiffness(machine):
    scope = script(READERS["force"] + "Model.friction = 0.0")
    for scope["K"] in (1.0, 9.0):
        solution = mv.solve(scope["stepper"], torch.ones(2, 2).double(), t1=1.0, steps=1000)
    assert solution.compiled
    assert solution.final[0, 0].item() == pytest.approx(math.cos(3) + math.sin(3) / 3, abs=1e-4)


def test_the_library_reads_only_what_a_model_class_declares():
    """A method that is called without being declared would be missed by the tests above."""
    read = set()
    for file in Path(mv.__file__).parent.rglob("*.py"):
        if file.parent.name in ("portraits", "cli"):  # These describe a model, and take no step.
            continue
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            match node:
                case ast.Attribute(value=owner, attr=name):
                    pass
                case ast.Call(ast.Name("getattr"), [owner, ast.Constant(name), *_]):
                    pass
                case _:
                    continue
            if ast.unparse(owner).rpartition(".")[2] == "model":
                read.add(name)
    assert {"drift", "force", "stiff_drift", "shared_drift"} <= read
    checked_only = {"dim", "sde_type", "noise_type"}
    declared = entry_points(mv.KineticSDE) | entry_points(mv.model.PeriodicSDE)
    declared |= entry_points(mv.model.LimitedSDE)
    assert read - set(dir(torch.nn.Module)) - checked_only <= declared


#: In each script, the drift reaches the number K in another way.
DATA = {
    "dict": in_drift("P['k']", "P = {'k': K}"),
    "dict by a variable": in_drift("P[self.key]", "P = {'k': K}") + "Model.key = 'k'",
    "dict as keywords": in_drift("f(**P)", "P = {'k': K}\ndef f(k): return k"),
    "list": in_drift("P[0]", "P = [K]"),
    "namespace": in_drift("args.model.k", "N = types.SimpleNamespace; args = N(model=N(k=K))"),
    "class": in_drift("Config.k", "class Config: k = K"),
    "class that is built": in_drift("C().k", "@dataclasses.dataclass\nclass C: k: float = K"),
    "module": in_drift("tables.k", "tables = types.ModuleType('tables'); tables.k = K"),
    "held module": in_drift("self.tables.k", "tables = types.ModuleType('tables'); tables.k = K")
    + "stepper.model.tables = tables",
    "attribute of a dict": in_drift("p.k", "class P(dict): pass\np = P(); p.k = K"),
    "default of a dict": in_drift("p.default_factory()", "p = collections.defaultdict(lambda: K)"),
    "dict of functions": in_drift("P[f]", "def f(): pass\nP = {f: K}"),
    "deque": in_drift("q[0][9]", "q = collections.deque([torch.ones(2000)]); q[0][9] = K"),
    "inherited slot": in_drift("p.k", "class A: __slots__ = ('k',)\nclass B(A): __slots__ = ()")
    + "p = B(); p.k = K",
    "mask": in_drift("float(a.sum())", "a = np.ma.array([1.0, 2], mask=[0, K > 1], fill_value=2)"),
    "bound method": in_drift("f(1)", "f = torch.tensor(K).mul"),
    "open archive": in_drift("float(z['k'])", "import io; file = io.BytesIO(); np.savez(file, k=K)")
    + "file.seek(0); z = np.load(file)",
    "whole namespace": in_drift("f(args)", "args = types.SimpleNamespace(k=K); f = lambda a: a.k"),
    "partial": in_drift("f()", "f = functools.partial(float, K)"),
    "function attribute": in_drift("f.k", "def f(): pass\nf.k = K"),
    "cached function": in_drift("f()", "@functools.cache\ndef f(): return K"),
    "data frame": in_drift("self.table.k[0]", "import pandas")
    + "stepper.model.table = pandas.DataFrame({'k': [K]})",
    "Hydra config": in_drift("cfg.k", "import omegaconf; cfg = omegaconf.DictConfig({'k': K})"),
    "library function": in_drift("f(1.0)", "import math; f = math.sin if K == 1 else math.cos"),
    "deep attribute": in_drift(
        "self" + ".a" * 14, "a = K\nfor _ in range(13): a = types.SimpleNamespace(a=a)"
    )
    + "stepper.model.a = a",
    "hook": in_drift("self.net(x)")
    + "stepper.model.net = torch.nn.Identity()\n"
    + "stepper.model.net.register_forward_hook(lambda module, given, result: K * result)",
    "pre-hook": in_drift("self.net(x)")
    + "stepper.model.net = torch.nn.Identity()\n"
    + "stepper.model.net.register_forward_pre_hook(lambda module, given: K * given[0])",
    "index of a table": in_drift("float(table[9])", "import pandas")
    + "table = pandas.Series([1.0, 2.0], [K, 10 - K])",
    "mode": in_drift("self.net(x)") + "stepper.model.net = torch.nn.Dropout().train(K == 1)",
    "base class": "Base = mv.McKeanVlasovSDE if K == 1 else mv.StratonovichSDE\n"
    + method("Base", "drift = diffusion = lambda self, t, x, mu: x"),
}


@pytest.mark.parametrize("source", (READERS | DATA).values(), ids=READERS | DATA)
def test_a_checkpoint_serves_the_same_script_and_refuses_an_edited_one(source, tmp_path):
    file = tmp_path / "run.pt"
    first = final(script(source), checkpoint=file)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(final(script(source), checkpoint=file), first)
    with pytest.raises(ValueError, match="different settings"):
        final(script("K = 9.0\n" + source), checkpoint=file)


def test_the_methods_of_an_initial_law_are_compared():
    def study(start):
        law = "class Law:\n    def draw(self, *_, **__): return self.at()\n"
        scope = script(f"{law}    def at(self): return {start}\nlaw = Law()")
        return fingerprint({"initial": scope["law"]})

    assert study(1) == study(1) != study(2)


@pytest.mark.parametrize(
    "source",
    [
        in_drift("args.k", "args = types.SimpleNamespace(k=1.0, resume=K)"),
        in_drift("P['k']", "P = {'k': 1.0, 'started': K}"),
        in_drift("f(args)", "args = types.SimpleNamespace(k=1.0, resume=K); f = lambda a: a.k"),
        in_drift("Model.k") + "Model.k = 1.0; Model.__init__ = lambda self: K",
        in_drift("self.rng.random()") + "stepper.model.rng = np.random.default_rng()",
        in_drift("self.K") + "Model.K = 1.0",
        method("Plain", "def report(self): return K"),
        method("Plain", "pass", more="stepper.train(K == 1)"),
    ],
)
def test_what_the_run_does_not_read_may_change(source, tmp_path):
    file = tmp_path / "run.pt"
    first = final(script(source), checkpoint=file)
    assert torch.equal(final(script("K = 9.0\n" + source), checkpoint=file), first)


def interrupt(scope, file):
    def cut(step, t, x):
        if step == 3:
            raise KeyError

    with pytest.raises(KeyError):
        final(scope, checkpoint=mv.Checkpoint(file, every=2), callback=cut)


def test_a_global_log_does_not_keep_a_run_from_resuming_in_its_process(tmp_path):
    source = in_drift("LOG.append(1) or len(LOG)", "LOG = []")
    scope = script(source)
    interrupt(scope, tmp_path / "run.pt")
    with warnings.catch_warnings(action="error"):
        assert torch.equal(final(scope, checkpoint=tmp_path / "run.pt"), final(script(source)))


def test_another_start_of_global_data_that_the_run_changes_gives_a_warning(tmp_path):
    source = in_drift("S.update(v=S['v'] + 1) or S['v']", "S = {'v': K}")
    interrupt(script(source), tmp_path / "run.pt")
    with pytest.warns(RuntimeWarning, match=r"global S\.v was 1 and is now 9"):
        final(script("K = 9.0\n" + source), checkpoint=tmp_path / "run.pt")


def test_a_file_that_the_model_reads_gives_a_warning(tmp_path):
    (tmp_path / "k.txt").write_text("2")
    source = in_drift(f"float(np.loadtxt({str(tmp_path / 'k.txt')!r}))")
    with warnings.catch_warnings(action="error"):
        final(script(source), checkpoint=tmp_path / "run.pt")
    with pytest.warns(RuntimeWarning, match="reads a file, which a checkpoint cannot compare"):
        final(script(source), checkpoint=tmp_path / "run.pt")


def test_a_force_with_a_memory_resumes_and_counts_no_trial(tmp_path):
    force = "def force(self, t, x, mu): return self.calls.append(1) or float(len(self.calls))"
    source = method("Spring", force, more="stepper.model.calls = []")
    whole = script(source)
    expected = final(whole)
    assert len(whole["stepper"].model.calls) == GRID["steps"]
    interrupt(script(source), tmp_path / "run.pt")
    assert torch.equal(final(script(source), checkpoint=tmp_path / "run.pt"), expected)


NAMES = "input time load save info debug now read write open sleep warning logger vars eval pytest"


@pytest.mark.parametrize("name", NAMES.split())
def test_the_name_of_an_attribute_does_not_choose_the_executor(name, machine):
    source = in_drift(
        f"self.{name} * torch.ones(1) * P['{name}']", f"import time\nP = dict({name}=1)"
    )
    scope = script(source + f"stepper.model.{name} = 2.0\nModel.show = lambda self: print(self)")
    assert mv.solve(scope["stepper"], X0, **GRID).compiled


@pytest.mark.parametrize(
    ("call", "before"),
    [
        ("input()", ""),
        ("time.time()", "import time"),
        ("clock()", "from time import perf_counter as clock"),
        ("np.load('k.npy')", ""),
        ("datetime.now()", "from datetime import datetime"),
        ("self.path.read_text()", "import pathlib; Plain.path = pathlib.Path('k.txt')"),
        ("self.file.write('')", "import io; Plain.file = io.StringIO()"),
        ("self.log.error('')", "import logging; Plain.log = logging.getLogger('model')"),
        ("sys.stdout.write('')", "import sys"),
    ],
)
def test_real_input_and_output_is_seen_beside_attributes_of_the_same_name(call, before):
    own = "self.input + self.time + self.load + self.now + self.read_text + self.write"
    scope = script(in_drift(f"{own} + {call}", before))
    for name in own.replace("self.", "").split(" + "):
        setattr(scope["stepper"].model, name, 1.0)
    assert Snapshot(scope["stepper"]).effects.may_communicate()


def test_a_module_that_a_method_imports_is_followed(monkeypatch, machine, tmp_path):
    tables = types.ModuleType("tables_of_a_user")
    monkeypatch.setitem(sys.modules, tables.__name__, tables)
    drift = "def drift(self, t, x, mu):\n        from tables_of_a_user import K\n        return K"
    scope, tables.K = script(method("Plain", drift)), 1.0
    first = final(scope, checkpoint=tmp_path / "run.pt")
    tables.K = 3.0
    torch.testing.assert_close(final(scope), first + 2 * GRID["t1"])
    with pytest.raises(ValueError, match="K was 1 and is now 3"):
        final(scope, checkpoint=tmp_path / "run.pt")


def test_flags_that_were_joined_since_do_not_count(tmp_path):
    kinds = "import enum\nKind = enum.Flag('Kind', 'a b c')\nPlain.kind = Kind.a"
    scope = script(in_drift("float(Kind.a in self.kind)", kinds))
    first = final(scope, checkpoint=tmp_path / "run.pt")
    assert (scope["Kind"].b | scope["Kind"].c).value == 6
    assert torch.equal(final(scope, checkpoint=tmp_path / "run.pt"), first)
    scope["Plain"].kind = scope["Kind"].b
    with pytest.raises(ValueError, match="model.kind was"):
        final(scope, checkpoint=tmp_path / "run.pt")


def test_a_model_that_is_given_another_class_runs_as_that_class(machine):
    scope = script(in_drift("1"))
    final(scope)
    scope["stepper"].model.__class__ = type(script(in_drift("9"))["stepper"].model)
    torch.testing.assert_close(final(scope), final(script(in_drift("9")), compile=False))


def test_a_namespace_is_compared_whole_if_another_library_may_read_it():
    before = "import omegaconf; args = types.SimpleNamespace(k=K)"
    source = in_drift("omegaconf.OmegaConf.structured(args)", before)
    first, edited = (script(start + source)["stepper"] for start in ("", "K = 9.0\n"))
    assert fingerprint({"stepper": first}) != fingerprint({"stepper": edited})


def test_a_changed_environment_variable_counts(machine, monkeypatch):
    scope = script(in_drift("float(os.getenv('RATE'))", "import os"))
    for rate in "19":
        monkeypatch.setenv("RATE", rate)
        torch.testing.assert_close(final(scope), final(script(in_drift(rate)), compile=False))


@pytest.mark.parametrize("generator", ["np.random.default_rng", "torch.Generator().manual_seed"])
def test_another_seed_of_the_models_generator_gives_a_warning(generator, tmp_path):
    source = in_drift("bool(self.rng)") + f"stepper.model.rng = {generator}(int(K))"
    final(script(source), checkpoint=tmp_path / "run.pt")
    with pytest.warns(RuntimeWarning, match="seed was 1 and is now 9"):
        final(script("K = 9.0\n" + source), checkpoint=tmp_path / "run.pt")
