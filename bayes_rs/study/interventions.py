"""A study's `[placebo]`, `[event_study]` and `[robustness]`."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import pandas as pd

from bayes_rs.analysis.event_studies import Events
from bayes_rs.analysis.interventions import Intervention
from bayes_rs.analysis.jobs import run_all
from bayes_rs.analysis.placebos import Trial
from bayes_rs.analysis.robustness import require_one_outcome, robustness
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.fitting import infer
from bayes_rs.core.model import Model
from bayes_rs.core.rewriting import with_usable_priors
from bayes_rs.errors import InputError
from bayes_rs.models import from_dict
from bayes_rs.sampling.settings import Settings
from bayes_rs.study.schema import Study

MAIN = "Main model"


@dataclass(frozen=True, eq=False)
class Challenges:
    """The further fits that put the main one to the test, checked before any is sampled."""

    trial: Trial | None
    events: Events | None
    rivals: dict[str, Model]
    terms: dict[str, str]

    @classmethod
    def planned(cls, study: Study, model: Model, table: pd.DataFrame, seed: int) -> Challenges:
        trial = events = None
        if study.placebo:
            trial = Trial.planned(model, table, **dict(study.placebo), seed=seed)
        if study.event_study:
            events = Events.planned(model, table, **dict(study.event_study))
        rivals, terms = {}, {}
        if asked := study.robustness:
            terms[MAIN] = asked.term
            Intervention.named(asked.term, model, table)
            if not asked.models or MAIN in asked.models:
                raise InputError(f"[robustness] needs other models, none of them called {MAIN!r}.")
            for name, keys in asked.models.items():
                keys = dict(keys)
                terms[name] = str(keys.pop("term", asked.term))
                try:
                    rivals[name] = from_dict(keys if "kind" in keys else study.model | keys)
                    if "priors" not in keys:  # it inherits those that it can use
                        rivals[name] = with_usable_priors(rivals[name], table)
                    rivals[name].describe(table)
                    Intervention.named(terms[name], rivals[name], table)
                except InputError as error:
                    raise InputError(f"In the model {name!r} of [robustness]: {error}") from None
            require_one_outcome({n: own.rows(table) for n, own in ({MAIN: model} | rivals).items()})
        return cls(trial, events, rivals, terms)

    def run(
        self, fit: Fit, settings: Settings, executor: Executor | None
    ) -> dict[str, pd.DataFrame]:
        """Their tables, by the names of `report`'s arguments."""
        found = {}
        if self.rivals:
            quiet, fits = replace(settings, progress=False), {MAIN: fit}
            jobs = {name: (model, fit.data, quiet) for name, model in self.rivals.items()}
            for name, outcome in run_all(infer, jobs, executor):
                if isinstance(outcome, Exception):
                    raise outcome
                fits[name] = Fit(outcome)
            found["robustness"] = robustness(fits, self.terms)
        if self.events:
            found["event_study"] = self.events.run(settings)
        if self.trial:
            found["placebo"] = self.trial.run(settings, executor, inference_of(fit))
        return found
