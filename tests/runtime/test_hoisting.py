import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ttdjax._runtime import batching
from ttdjax._runtime.cost import cost_of
from ttdjax._runtime.hoisting import hoisted
from ttdjax._runtime.jaxprs import stage

GRID = np.linspace(0, 1, 400_000, dtype=np.float32).reshape(4, -1)


@jax.jit
def looked_up(scale, index):
    return jnp.sin(scale * GRID).mean(axis=1)[index]


def test_a_table_inside_a_jit_is_made_once_for_each_call_and_has_its_gradient(monkeypatch):
    monkeypatch.setattr(batching, "_block_size", lambda *_: 2)
    indices = np.arange(50) % 4

    def total(scale):
        def one(index):
            return looked_up(scale, index) - looked_up(2 * scale, 3 - index)

        return jnp.sum(batching.map_batch(one, (indices, (50,))) * indices.astype(np.float32))

    assert cost_of(stage(total, 1.0)[0]).operations < 8 * GRID.size
    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    near, far = GRID[indices].astype(float), 2 * GRID[3 - indices].astype(float)
    assert value == pytest.approx((np.sin(near) - np.sin(far)).mean(axis=1) @ indices, rel=1e-4)
    assert slope == pytest.approx(
        (near * np.cos(near) - far * np.cos(far)).mean(axis=1) @ indices, rel=1e-4
    )


def test_what_depends_on_the_item_stays():
    jaxpr = stage(looked_up, 1.0, 0)[0]
    assert hoisted(jaxpr, 0) is None
    assert [x.aval.shape for x in hoisted(jaxpr, 1).table.outvars] == [(4,)]


def test_a_mutable_reference_is_not_shared():
    def added(item):
        own = jax.new_ref(jnp.sin(GRID).mean())
        own[...] += item
        return own[...]

    jaxpr, constants, _ = stage(added, 1.0)
    parts = hoisted(jaxpr, 0)
    table = jax.core.eval_jaxpr(parts.table, constants)
    found = [jax.core.eval_jaxpr(parts.rest, constants, *table, x)[0] for x in (1.0, 1.0)]
    np.testing.assert_allclose(found, np.sin(GRID).mean() + 1, rtol=1e-4)
