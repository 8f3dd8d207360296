"""The figure that every plot returns, and how it is shown."""

import io
import sys
import threading
import warnings
from typing import Any

import matplotlib as mpl
import matplotlib.figure
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from bayes_rs.presentation.marks import COLUMNS, plain

# Matplotlib's settings are global, and studies may run in threads.
DRAWING = threading.RLock()
_MOST_UNSEEN = 10
_NO_METADATA: Any = {"Software": None}


class Figure(matplotlib.figure.Figure):
    """A matplotlib Figure that keeps the numbers that it was drawn from."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.layers: list[tuple[Axes, pd.DataFrame]] = []

    def table(self) -> pd.DataFrame:
        """What it is drawn from: a row for each point or bar, with any interval through it."""
        table = pd.concat(
            own.assign(Panel=plain(ax.get_title("left") or ax.get_ylabel() or ax.get_xlabel()))
            for ax, own in self.layers
        )
        drawn = table["X"].notna() & table.filter(["Y", "Lower", "Name"]).notna().any(axis=1)
        return table[drawn].filter(COLUMNS).reset_index(drop=True)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        with DRAWING:
            self.savefig(stream, format="png", dpi=90, metadata=_NO_METADATA)
        return stream.getvalue()

    def _ipython_display_(self) -> None:
        """Once a notebook has shown it, pyplot must not show it again at the end of the cell."""
        from IPython.display import display

        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)
        if _awaits_the_cells_end(self):
            sys.modules["matplotlib.pyplot"].close(self)


def png(figure: Figure, dpi: int) -> bytes:
    """Of a finished figure that nothing else shows. `savefig` would go over all of it twice."""
    stream = io.BytesIO()
    with DRAWING:
        for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
            if not axis.get_label_text():  # or every tick is measured again, to place it
                axis.set_label_coords(0.5, 0.5)
        figure.set_dpi(dpi)
        FigureCanvasAgg(figure).print_png(stream, metadata=_NO_METADATA)
    return stream.getvalue()


def give_to_pyplot(figure: Figure) -> None:
    """So that `plt.show()` shows it, as a notebook does at the end of a cell."""
    if threading.current_thread() is not threading.main_thread():  # no window may be made there
        return
    from matplotlib import pyplot
    from matplotlib.backends import BackendFilter, backend_registry

    if mpl.get_backend().lower() in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        # Nothing will be shown, so a script that saves hundreds need not hold them all.
        held = [pyplot.figure(number) for number in pyplot.get_fignums()]
        for earlier in [own for own in held if isinstance(own, Figure)][:-_MOST_UNSEEN]:
            pyplot.close(earlier)
    with warnings.catch_warnings():  # a plot for each of 30 countries is no mistake
        warnings.filterwarnings("ignore", r"More than \d+ figures")
        pyplot.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]


def show_only_once(figure: Any) -> None:
    """For a figure of the user's, which a plot in one of its Axes returns."""

    def show() -> None:
        from IPython.display import display

        del figure._ipython_display_
        display(figure)
        sys.modules["matplotlib.pyplot"].close(figure)

    if not isinstance(figure, Figure) and _awaits_the_cells_end(figure):
        figure._ipython_display_ = show


def _awaits_the_cells_end(figure: matplotlib.figure.Figure) -> bool:
    return figure.canvas.manager is not None and "inline" in mpl.get_backend()
