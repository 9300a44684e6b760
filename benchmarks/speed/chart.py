"""The chart of the batches' times."""

from collections.abc import Mapping, Sequence

import jax
from matplotlib.figure import Figure

from benchmarks.speed.batches import Entry

# Small costs, a fit, a likelihood, and two of some tens of unknowns.
SHOWN = "rosenbrock-2", "rosenbrock-10", "peaks", "mixture", "softmax", "atoms"
COLUMNS = 3


def draw(fields: Mapping[str, Sequence[Entry]], path: str) -> None:
    shown = [name for name in SHOWN if name in fields] or list(fields)[: len(SHOWN)]
    rows, columns = -(-len(shown) // COLUMNS), min(len(shown), COLUMNS)
    figure = Figure((2 + 3 * columns, 0.4 + 2.2 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for ax in axes[len(shown) :]:
        ax.remove()
    for ax, name in zip(axes, shown, strict=False):
        entries = [*fields[name][:2], *(entry for entry in fields[name] if entry.is_rival)]
        labels = [f"{entry.name.split()[0].strip(',')}, {entry.schedule}" for entry in entries]
        times = [1e3 * entry.seconds for entry in entries]
        bars = ax.barh(labels, times, color=["C0"] * 2 + ["0.7"] * (len(entries) - 2))
        ax.bar_label(bars, [f"{time:,.0f} ms" for time in times], padding=3)
        ax.set(title=name, xlim=(0, 1.35 * max(times)), xticks=[])
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    axes[0].invert_yaxis()
    device = jax.devices()[0].device_kind
    figure.suptitle(f"Time for a batch of solves (JAX {jax.__version__}, {device}, float64)")
    figure.savefig(path)
    print(f"The chart is in {path}.")
