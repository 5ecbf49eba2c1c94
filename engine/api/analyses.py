"""The six analyses. Editors and type checkers read their keywords from `analyses.pyi`, which `make generate` writes."""

from typing import Any

import dr_engine
from dr_engine.api.keywords import analyse, with_keywords


@with_keywords
def estimate(data: Any, **options: Any) -> "dr_engine.Result":
    """Estimate each group's risk, when censoring depends on covariates that change over time.

    Follow-up is cut into periods, and within a period an event comes before a censoring. The method to report,
    `aipcw`, is consistent if the censoring model is right, or if the event and covariate models are. `tmle` needs no
    covariate model, so prefer it when the time-varying covariates are many or awkward. `dr` is the estimator of
    Kawahara, Shinozaki and Matsuyama (2020). Give the times to report in `at`, or a `horizon`.

    Examples
    --------
    In this simulated trial, controls who progress may cross over to the drug, which is status 2 and censors them.

    >>> import dr_engine
    >>> truth = dr_engine.simulate("crossover", output="trial")
    >>> result = dr_engine.estimate(
    ...     "trial/subjects.csv",
    ...     at=360,
    ...     period=10,
    ...     group="arm",
    ...     covariates=["progressed"],
    ...     visits="trial/visits.csv",
    ...     visit_time="day",
    ...     censored=[0, 2],
    ... )
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method         quantity   group  estimate
    0  aipcw             risk       0      0.59
    1  aipcw             risk       1      0.47
    2  aipcw  risk_difference  1 vs 0     -0.12
    3  aipcw       risk_ratio  1 vs 0      0.79
    """
    return analyse("estimate", data, options)


@with_keywords
def curve(data: Any, **options: Any) -> "dr_engine.Result":
    """Make Kaplan–Meier, Nelson–Aalen, life-table and Aalen–Johansen curves, with their summaries and tests.

    A subject is at risk after its entry, up to and including its exit. An event comes before a censoring at the same
    time.

    Examples
    --------
    One of five subjects dies at time 1, and one of the three who are left at time 3, so survival is 4/5 × 2/3.

    >>> import pandas as pd
    >>> import dr_engine
    >>> cohort = pd.DataFrame({"time": [1, 2, 3, 4, 5], "status": [1, 0, 1, 0, 1]})
    >>> dr_engine.curve(cohort, at=3).headline[["method", "quantity", "time", "estimate"]].round(3)
      method  quantity  time  estimate
    0     km  survival   3.0     0.533
    """
    return analyse("curve", data, options)


@with_keywords
def cox(data: Any, **options: Any) -> "dr_engine.Result":
    """Fit a Cox or Fine–Gray regression, also to right-truncated data.

    Competing events count as censoring, so the hazard ratios are cause-specific, unless `fine_gray=True`. The method
    for right truncation is that of Vakulenko-Lagun, Mandel and Betensky (2019).

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("registry", output="registry")
    >>> result = dr_engine.cox("registry/subjects.csv", model="a + x1 + x2")
    >>> result.headline[["term", "estimate", "lower", "upper"]].round(2)
      term  estimate  lower  upper
    0    a      0.78   0.68   0.90
    1   x1      1.60   1.49   1.72
    2   x2      1.25   1.16   1.34
    """
    return analyse("cox", data, options)


@with_keywords
def ate(data: Any, **options: Any) -> "dr_engine.Result":
    """Estimate the average effect of a treatment on risk, with confounding, censoring and competing events.

    The treatment and the covariates are those at baseline. The method to report, `aiptw`, is consistent if the outcome
    models are right, or if the treatment and censoring models are (Ozenne et al., 2020). Standard errors allow for the
    fit of every model. An event comes before a censoring at the same time. Give the times to report in `at`, or a
    `horizon`.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("registry", output="registry")
    >>> covariates = ["x1", "x2", "x3", "x4", "x5", "x6"]
    >>> result = dr_engine.ate("registry/subjects.csv", treatment="a", at=365, covariates=covariates)
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method         quantity   group  estimate
    0  aiptw             risk       0      0.08
    1  aiptw             risk       1      0.06
    2  aiptw  risk_difference  1 vs 0     -0.02
    3  aiptw       risk_ratio  1 vs 0      0.79
    """
    return analyse("ate", data, options)


@with_keywords
def landmark(data: Any, **options: Any) -> "dr_engine.Result":
    """Estimate survival from first reaching a state, when censoring depends on the state.

    The method to report, `smart`, is SmartKM. A state that is measured at time t applies after t, and an event comes
    before a censoring at the same time.

    Examples
    --------
    On this simulated waiting list, those with the higher score are more often taken for transplant, which is status 2.

    >>> import dr_engine
    >>> truth = dr_engine.simulate("waitlist", output="waitlist")
    >>> result = dr_engine.landmark(
    ...     "waitlist/subjects.csv", state="score", informative=2, at=30, visits="waitlist/visits.csv", visit_time="at"
    ... )
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method  quantity group  estimate
    0  smart  survival     1      0.69
    1  smart  survival     2      0.20
    """
    return analyse("landmark", data, options)


@with_keywords
def emulate(data: Any, **options: Any) -> "dr_engine.Result":
    """Estimate the risk under treatment strategies, as in a target trial, with time-varying confounding.

    Every eligible subject is cloned into every strategy, and a clone leaves at the start of the first period that
    breaks it. A period's treatment is taken to be decided after its covariates. The method to report, `tmle`, is
    consistent if the treatment and censoring models are right, or if the outcome regressions are. Give the times to
    report in `at`, or a `horizon`.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("therapy", output="therapy")
    >>> result = dr_engine.emulate(
    ...     "therapy/subjects.csv",
    ...     treatment="drug",
    ...     at=12,
    ...     strategy={"never": "drug == 0", "always": "drug == 1"},
    ...     covariates=["x1", "x2", "x3", "marker", "flag"],
    ...     visits="therapy/visits.csv",
    ...     visit_time="at",
    ... )
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method         quantity            group  estimate
    0   tmle             risk            never      0.17
    1   tmle             risk           always      0.12
    2   tmle  risk_difference  always vs never     -0.05
    3   tmle       risk_ratio  always vs never      0.71
    """
    return analyse("emulate", data, options)
