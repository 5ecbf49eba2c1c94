"""Studies on which an analysis is easily wrong. The treatment does nothing, and times are off the grid."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from dr_engine.studies.study import Tables, expit

GAPS_RISK = 1 - np.exp(-0.6)


def _followed(event: np.ndarray, lost: np.ndarray | float, **columns: np.ndarray) -> Tables:
    ends = {"time": np.minimum(event, lost).round(2).clip(0.01), "status": (event <= lost) * 1}
    return {"subjects": pd.DataFrame({"id": np.arange(len(event)), **ends, **columns})}


def ending(generator: Generator, count: int) -> Tables:
    """The frail drop out of the treated arm, until the study ends for everyone at 25."""
    x, arm = generator.standard_normal(count), generator.integers(0, 2, count)
    lost = np.minimum(generator.exponential(60 * np.exp(-0.8 * arm * x)), 25)
    return _followed(generator.exponential(60 * np.exp(-0.7 * x)), lost, arm=arm, x=x)


def staggered(generator: Generator, count: int) -> Tables:
    """People enter over eight years, and the study closes in the ninth. Times are in months.

    Surgery brings early deaths forward and puts later ones off, so that by month 60 the two effects cancel.
    """
    year, x = generator.uniform(0, 8, count), generator.standard_normal(count)
    arm = generator.random(count) < expit(0.2 * year + 0.3 * x - 0.8)
    event = generator.exponential(100 * np.exp(-0.5 * x))
    event = np.where(arm, np.interp(event, [0, 40, 60, 1e4], [0, 6, 60, 3e4]), event)
    return _followed(event, 12 * (9 - year), arm=arm * 1, x=x, year=np.floor(year))


def hospitals(generator: Generator, count: int, clusters: int = 32, spread: float = 1.2) -> Tables:
    """Hospitals differ in risk, and choose the treatment. Their sizes are log-normal, with this `spread`."""
    sizes = generator.lognormal(0, spread, clusters)
    site = generator.choice(clusters, count, p=sizes / sizes.sum())
    x, frailty = generator.standard_normal(count), generator.normal(0, 0.4, clusters)[site]
    event = generator.exponential(60 * np.exp(-0.5 * x - frailty))
    return _followed(event, generator.uniform(10, 90, count), arm=site % 2, x=x, site=site)


def curved(generator: Generator, count: int) -> Tables:
    """Both extremes of x bring treatment and events, which a straight line in x cannot see."""
    x = generator.standard_normal(count)
    arm = generator.random(count) < expit(0.5 * x**2 - 1)
    return _followed(
        generator.exponential(80 * np.exp(-0.3 * x**2)), generator.uniform(10, 90, count), arm=arm * 1, x=x
    )


def contraindicated(generator: Generator, count: int) -> Tables:
    """The frailest sixth are never treated, and their risk is higher than a line through the others' says."""
    x = generator.standard_normal(count)
    arm = generator.random(count) < expit(-5 * (x - 0.3))
    event = generator.exponential(80 * np.exp(-1.5 * (x > 1)))
    return _followed(event, generator.uniform(10, 90, count), arm=arm * 1, x=x)


def gaps(generator: Generator, count: int) -> Tables:
    """(start, stop] rows between visits, of which one in eight lacks the lab. The risk by 60 is `GAPS_RISK`."""
    people = _followed(generator.exponential(100, count), 72.0)["subjects"]
    visits = np.column_stack([np.zeros(count), generator.uniform(4, 8, (count, 18)).cumsum(1).round(2)])
    rows = people.loc[people.index.repeat(18)].assign(start=visits[:, :-1].ravel(), stop=visits[:, 1:].ravel())
    rows = rows[rows.start < rows.time]
    lab = np.where(generator.random(len(rows)) < 1 / 8, np.nan, generator.standard_normal(len(rows)))
    ends = {"time": np.minimum(rows.time, rows.stop), "status": rows.status * (rows.time <= rows.stop)}
    return {"subjects": rows.assign(**ends, lab=lab).drop(columns="stop")}


def ever_treated(generator: Generator, count: int) -> Tables:
    """`arm` marks those who lived to start the treatment, at some time in the first year."""
    x = generator.standard_normal(count)
    event = generator.exponential(30 * np.exp(-0.5 * x))
    starts = (generator.random(count) < 0.6) & (generator.uniform(0, 12, count) < event)
    return _followed(event, 36.0, arm=starts * 1, x=x)


def one_course(generator: Generator, count: int, going_on: float = 0.005) -> Tables:
    """The treatment is a course that ends at 11, and only the share `going_on` stay on it."""
    x = generator.standard_normal(count)
    treated, event = generator.random(count) < expit(0.5 * x), generator.exponential(55 * np.exp(-0.5 * x))
    stops = treated & (generator.random(count) > going_on) & (event > 11.01)
    ids = np.arange(count)
    visits = [
        pd.DataFrame({"id": ids, "at": 0, "arm": treated * 1}),
        pd.DataFrame({"id": ids[stops], "at": 11, "arm": 0}),
    ]
    return _followed(event, 30.0, x=x) | {"visits": pd.concat(visits)}
