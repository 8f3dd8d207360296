"""Several equations as one PyMC model."""

import pymc as pm


def merge(parts: dict[str, pm.Model]) -> pm.Model:
    """One model from several, with names and dims prefixed. The parts are used up."""
    merged = pm.Model(model=None)
    for prefix, part in parts.items():
        for dim, labels in part.coords.items():
            merged.add_coord(f"{prefix}.{dim}", labels, length=part.dim_lengths[dim])
        for name, variable in part.named_vars.items():
            dims = [f"{prefix}.{dim}" for dim in part.named_vars_to_dims.get(name, ())] or None
            variable.name = f"{prefix}.{name}"
            if variable in part.observed_RVs:
                merged.register_rv(
                    variable, variable.name, observed=part.rvs_to_values[variable], dims=dims
                )
            elif variable in part.free_RVs:
                transform = part.rvs_to_transforms[variable]
                merged.register_rv(variable, variable.name, dims=dims, default_transform=transform)
                merged.rvs_to_values[variable].tag.__dict__.update(
                    vars(part.rvs_to_values[variable].tag)
                )
            else:
                kind = (
                    merged.deterministics if variable in part.deterministics else merged.data_vars
                )
                kind.append(variable)
                merged.add_named_variable(variable, dims)
    return merged
