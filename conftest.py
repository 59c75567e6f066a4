"""Strict settings for all tests, doctests included."""

import atexit
import gc
import os
import sys
from types import SimpleNamespace

import beartype
import jax
import matplotlib
import psutil
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

# Most of the tests' time is compilation, which these cut to a third. Set XLA_FLAGS, even to
# nothing, to test the optimised code that users run, as .ci/run does for the kernels.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ["TTDJAX_CACHE"] = "off"
# The workers fill the cores; XLA's threads would only spin.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["NPROC"] = "1"
    # A worker has reported by then, and freeing thousands of programs one by one takes ten seconds.
    atexit.register(os._exit, 0)
# Traces are many small objects that live on.
gc.set_threshold(100_000, 20, 20)


_MOST_BYTES = 6e9


def check_shapes(function):
    """Check the annotations that give shapes. Other wrong input must reach our own messages."""
    named = function.__annotations__.items()
    function.__annotations__ = {k: x for k, x in named if "jaxtyping." in repr(x)}
    return _BEARTYPE(function)


# The hook finds its checker by name.
sys.modules["shapes"] = SimpleNamespace(check=check_shapes)
_BEARTYPE = beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
_CHECKED = ("model", "metrics", "objectives", "methods", "refine", "sizing", "numerics", "training")
install_import_hook([f"ttdjax.{name}" for name in _CHECKED], "shapes.check")

# XLA copies each operation's stack whenever it inlines a call, and pytest's stacks are deep.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.rcParams["savefig.dpi"] = 50

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Share compiled programs between tests, workers and runs. `--cache-clear` drops them."""
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # A worker that finds half a file compiles for itself, which is cheaper than JAX's lock.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker ends the run alone with one of them."""
    items.sort(key=lambda item: item.path.parent.name != "sharded")


def _drop_programs():
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()


@pytest.fixture(autouse=True)
def _leave_mappings_for_the_test():
    """Linux aborts a process that maps too many kernels, and tests compile under their own jit."""
    from ttdjax._runtime.memory import share_of_mappings

    if share_of_mappings() > 0.5:
        _drop_programs()


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """What earlier files left in JAX's caches need not be walked again. It stays while it fits."""
    if psutil.Process().memory_info().rss > _MOST_BYTES:
        _drop_programs()
    gc.freeze()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
