"""Open a saved fit, of any format."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path

from bayes_rs.arguments import checked
from bayes_rs.core.door import settlements_from_data
from bayes_rs.core.fit import Fit
from bayes_rs.core.inference import Inference, Origin
from bayes_rs.core.old_formats import (
    from_format_1,
    under_earlier_rules,
    with_earlier_defaults,
    with_search_of_format_2,
    without_unused_options,
)
from bayes_rs.core.pointwise import ALL_DRAWS
from bayes_rs.core.specification import from_dict
from bayes_rs.core.storage import FORMAT_VERSION, unpack
from bayes_rs.deferred import xr
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.errors import FitWarning, InputError, warn
from bayes_rs.io.writing import fingerprint
from bayes_rs.tables.provenance import SETTLEMENTS


@checked
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `fit.save` wrote. It does all that a fresh one does.

    Args:
        path: Of the file.

    Returns:
        The `Fit`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> fit.save("ohio.nc")
        >>> brs.load("ohio.nc").model == fit.model
        True
    """
    name = path = os.path.expanduser(path)
    if not Path(path).is_file():
        raise InputError(f"There is no saved fit at {name}.")
    damaged = f"{name} is truncated or damaged, or is not a saved fit. Restore it, or fit again."
    try:
        with xr.open_datatree(Path(path).resolve(), engine="h5netcdf") as opened:
            tree = opened.load()
        version = int(tree.attrs["bayes_rs_format"])
    except Exception as error:  # HDF5 reports damage in many ways
        raise InputError(damaged) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} was saved by a newer bayes_rs, in format version {version}; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade bayes_rs."
        )
    try:
        inference = _restore(tree)
    except InputError as error:
        raise InputError(f"{name} holds a model that this bayes_rs cannot use. {error}") from error
    except Exception as error:
        raise InputError(damaged) from error
    for text in inference.faults:
        warn(text, FitWarning)
    return Fit(replace(inference, opened_from=fingerprint(path)))


def _restore(tree: xr.DataTree) -> Inference:
    saved, data = json.loads(tree.attrs["model"]), unpack(tree["table"].to_dataset())
    seed, versions = int(tree.attrs["seed"]), json.loads(tree.attrs["versions"])
    whole = tree.children.get(ALL_DRAWS, tree).children
    stats = whole["sample_stats"].to_dataset() if "sample_stats" in whole else xr.Dataset()
    trace, stored = Trace(whole["posterior"].to_dataset(), stats), tree.drop_nodes("table")
    sampled_in = int(tree.attrs.get("sampled_in_format", tree.attrs["bayes_rs_format"]))
    if "settlements" in tree.attrs:
        data.attrs[SETTLEMENTS] = settlements_from_data(json.loads(tree.attrs["settlements"]))
    if sampled_in == 1:
        inference = from_format_1(saved, data, trace, seed, versions, stored)
    else:
        origin, options = None, saved
        if sampled_in < 4:
            origin = Origin(sampled_in, saved, under_earlier_rules(data), ())
            options = with_earlier_defaults(saved)
        extended = bool(tree.attrs["extended"])
        inference = Inference(
            from_dict(without_unused_options(options)),
            data,
            trace,
            seed,
            versions,
            origin,
            extended,
            stored,
        )
    if "found" in tree.attrs:
        return replace(inference, saved_search=json.loads(tree.attrs["found"]))
    return with_search_of_format_2(inference)
