"""Strict settings for all tests, doctests included."""

import os

import jax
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

# Checks every shape annotation of the layers that compute, at each call.
_CHECKER = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
_CHECKED = ("numerics", "model", "metrics", "objectives", "solvers", "sizing")
install_import_hook([f"ttdjax.{name}" for name in _CHECKED], _CHECKER)

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
