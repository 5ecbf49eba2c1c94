"""Dated records as person-periods with late leavers, subject by subject, for `dense_trial`.

Nothing here imports dr_engine. The lab is taken to follow the drug and to prompt censoring, and status 0 is censoring.
"""

import numpy as np
import pandas as pd


def person_periods(subjects, visits, length, periods):
    found, by_subject = [], {key: own.sort_values("day") for key, own in visits.groupby("id")}
    for subject in subjects.itertuples():
        day, lab, drug = by_subject[subject.id][["day", "lab", "drug"]].to_numpy().T
        last = max(1, int(np.ceil(subject.time / length)))
        rows = []
        for k in range(1, min(last + (subject.status == 0), periods) + 1):
            newest = np.flatnonzero(day <= min((k - 1) * length, subject.time))[-1]
            previous, read = rows[-1]["drug"] if rows else 0, newest
            if k > 1 and drug[newest] != previous:
                read = np.flatnonzero((day > (k - 2) * length) & (drug != previous))[0]
            earlier = rows[-1]["lab"] if rows else lab[read]
            row = {"period": k, "lab": lab[read], "lag_lab": earlier, "drug": drug[newest], "previous": previous}
            rows.append(row | {"new": lab[read] != earlier, "ending": -1, "late": k > last})
        if rows[-1]["late"] and not rows[-1]["new"]:
            rows.pop()
        if len(rows) == last:
            rows[-1]["ending"] = subject.status
        found += [row | {"id": subject.id} for row in rows]
    rows = pd.DataFrame(found).merge(subjects, on="id")
    return rows.assign(first=rows.period == 1, unit=rows.id, time=np.inf)


def augmented(rows, terms, design, horizon):
    """aipcw's terms and dr's risk, when the hazard of a subject's period k is `design(its terms, k)`, with no rival."""
    values, hazards = [], np.zeros((horizon, 2))
    for _, own in rows.groupby("unit"):
        h = design(terms[own.index[0]], np.arange(1, horizon + 1))

        def risk_after(k, h=h):
            return 1 - np.prod(1 - h[k:])

        value = 0.0
        for row in own.itertuples():
            k = row.period
            value += row.w * row.y + (row.late - row.mu) * row.arriving / (1 - row.mu) * risk_after(k - 1)
            if row.at_risk and not row.y:
                value += (row.c - row.lam) * row.w / (1 - row.lam) * risk_after(k)
            if row.at_risk:
                hazards[k - 1] += row.w * (row.y - h[k - 1]) + h[k - 1], 1
        if row.late or row.c:
            lost = slice(row.period - row.late, None)
            hazards[lost] += np.column_stack([h, np.ones(horizon)])[lost]
        values.append(value)
    return np.array(values), 1 - np.prod(1 - hazards[:, 0] / hazards[:, 1])
