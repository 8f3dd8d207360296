"""Several equations as one PyMC model, in which one's outcome is a later one's regressor."""

from collections.abc import Callable, Mapping

import pymc as pm

from bayes_rs.deferred import Tensor

type Linker = Callable[[Mapping[str, Tensor]], Mapping[str, Tensor]]
"""From the earlier equations' observed variables, by equation: what replaces named data."""


def join(parts: Mapping[str, pm.Model], links: Mapping[str, Linker]) -> pm.Model:
    """One model from several, with names and dims prefixed. The parts are used up."""
    joint, outcomes = pm.Model(model=None), dict[str, Tensor]()
    for prefix, part in parts.items():
        replacements = {part[name]: new for name, new in links[prefix](outcomes).items()}
        for dim, labels in part.coords.items():
            joint.add_coord(f"{prefix}.{dim}", labels, length=part.dim_lengths[dim])
        for name, variable in part.named_vars.items():
            dims = [f"{prefix}.{dim}" for dim in part.named_vars_to_dims.get(name, ())] or None
            variable.name = f"{prefix}.{name}"
            if variable in part.observed_RVs:
                # Parameters stay as they are, since only their coordinates depend on the data.
                kept = {x: x for x in (*part.free_RVs, *part.deterministics)}
                linked = _replaced(variable, kept | replacements)
                observed = part.rvs_to_values[variable]
                outcomes[prefix] = joint.register_rv(
                    linked, variable.name, observed=observed, dims=dims
                )
            elif variable in part.free_RVs:
                transform = part.rvs_to_transforms[variable]
                joint.register_rv(variable, variable.name, dims=dims, default_transform=transform)
                joint.rvs_to_values[variable].tag.__update__(part.rvs_to_values[variable].tag)
            else:
                kind = joint.deterministics if variable in part.deterministics else joint.data_vars
                kind.append(variable)
                joint.add_named_variable(variable, dims)
    return joint


def _replaced(variable: Tensor, known: dict[Tensor, Tensor]) -> Tensor:
    """The variable's graph with these replacements. What does not depend on them is not copied."""
    if variable not in known and variable.owner:
        node = variable.owner
        inputs = [_replaced(source, known) for source in node.inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            node = node.clone_with_new_inputs(inputs, strict=False)
        known.update(zip(variable.owner.outputs, node.outputs, strict=True))
    return known.get(variable, variable)
