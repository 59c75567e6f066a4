"""Strict settings for all tests, doctests included."""

import atexit
import functools
import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings
from jaxtyping import _decorator, install_import_hook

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

# Checks every shape annotation of the layers that compute, at each call.
_CHECKER = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
_CHECKED = ("model", "metrics", "objectives", "methods", "refine", "sizing")
_CHECKED += tuple(
    f"numerics.{file.stem}"
    for file in Path(__file__).parent.glob("ttdjax/numerics/*.py")
    if "from jaxtyping import Array" in file.read_text()
)
install_import_hook([f"ttdjax.{name}" for name in _CHECKED], _CHECKER)
# A nested function's checker would be generated anew at every call of the function around it.
_generate = _decorator._make_fn_with_signature
_generate_once = functools.cache(_generate)
_decorator._apply_typechecker = functools.cache(_decorator._apply_typechecker)
_decorator._make_fn_with_signature = lambda name, qualname, *rest, output: (
    _generate_once if "<locals>" in qualname else _generate
)(name, qualname, *rest, output=output)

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


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """What earlier files left in JAX's caches stays, and need not be walked again."""
    gc.freeze()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
