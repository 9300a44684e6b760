import os, jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
def with_batching(program):
    f = jax.custom_batching.custom_vmap(program.__call__)
    @f.def_vmap
    def rule(size, batched, *args):
        leaves, tree = jax.tree.flatten(args); mask = jax.tree.leaves(batched)
        def one(mapped):
            it = iter(mapped)
            return program(*jax.tree.unflatten(tree, [next(it) if m else l for l, m in zip(leaves, mask)]))
        mapped = [l for l, m in zip(leaves, mask) if m]
        mode = os.environ.get("S", "seq")
        if mode == "seq": out = lax.map(one, mapped)
        elif mode == "hint":
            g = jax.jit(lambda m: lax.map(one, m))
            out = g(mapped)
            out = set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
        elif mode == "hint2":
            g = jax.jit(lambda m: lax.map(one, m))
            with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
                out = g(mapped)
        else: out = lax.map(one, mapped, batch_size=int(mode))
        return out, jax.tree.map(lambda _: True, out)
    return f
