"""Every check, and running those that fit an analysis.

A check is a function from one kind of evidence to remarks. It runs for every analysis whose findings have that kind.
Checks are imported on use, so that a run loads only its own analysis.
"""

from collections.abc import Iterable
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

from dr_engine.checks.any_analysis import Answer, failed_replicates
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import NOTE, Remark
from dr_engine.options import AnalysisOptions
from dr_engine.results.findings import Findings
from dr_engine.results.headline import Headline
from dr_engine.sql.cohort.cohort import Cohort

# By kind of evidence. Where several remarks share a cause, the first of the gravest is made, so a cause comes before
# its symptoms.
CHECKS = {
    "emulation": (
        "emulation:immortal_time",
        "emulation:nobody_follows",
        "emulation:left_out_trials",
        "emulation:old_users",
        "emulation:forced_starts",
        "emulation:late_trials",
        "emulation:scheduled_starts",
        "emulation:late_changes",
        "emulation:brief_courses",
    ),
    "periods": (
        "period_models:idle_options",
        "period_models:no_covariates",
        "positivity:cannot_stay",
        "positivity:cannot_follow",
        "heavy_weights:one_subject",
        "weight_models:time_effect",
        "weight_models:lost_weight",
        "weight_models:imbalance",
        "weight_models:truncation",
        "heavy_weights:few_left",
        "heavy_weights:uneven",
        "positivity:seldom_follow",
        "heavy_weights:few_carriers",
        "period_curves:follow_up",
        "period_curves:borrowed_course",
        "period_curves:mass_censoring",
        "period_curves:no_risk_curve",
        "period_curves:dr_against_aipcw",
        "period_curves:period_length",
        "period_models:parting_means",
        "period_models:simulation_noise",
        "period_models:separation",
        "period_models:aliasing",
    ),
    "ate": (
        "ate_weights:cannot_stay",
        "ate_weights:one_subject",
        "ate_weights:overlap",
        "ate_weights:imbalance",
        "ate_weights:truncation",
        "ate_weights:uneven",
        "ate_models:late_exits",
        "ate_models:follow_up",
        "ate_models:without_treatment",
        "ate_models:outside_the_bounds",
        "ate_models:separation",
        "ate_models:idle_models",
    ),
    "cox": ("cox:separation", "cox:recurrence", "cox:interactions", "cox:proportional_hazards", "cox:truncation"),
    "curve": ("curve:competing_as_censoring", "curve:idle_options", "curve:follow_up", "curve:empty_risk_set"),
    "landmark": (
        "landmark:coarse_grid",
        "landmark:follow_up",
        "landmark:diverging_ratios",
        "landmark:one_subject",
        "landmark:few_subjects",
        "landmark:undefined_weights",
        "landmark:extreme_weights",
    ),
    "form": ("any_analysis:wrong_form",),
    "clusters": ("any_analysis:too_few",),
    "answer": (
        "any_analysis:impossible_risk",
        "any_analysis:last_subject",
        "any_analysis:no_variance",
        "any_analysis:no_ratio",
        "any_analysis:no_hazard_ratio",
        "any_analysis:failed_bootstrap",
        "any_analysis:straying_bootstrap",
    ),
}


def checked(journal: Journal, findings: Findings, cohort: Cohort | None, options: AnalysisOptions) -> Findings:
    """Make the remarks, and return the finished findings."""
    finished = findings.finished()
    asked = bool(getattr(options, "at", ()))
    answer = Answer(findings.rows, Headline(finished, options), failed_replicates(findings.rows), asked)
    evidence: dict[str, Any] = findings.evidence | {"answer": answer}
    if cohort and cohort.clusters:
        evidence["clusters"] = [*cohort.clusters, *evidence.get("clusters", ())]
    by_check = [
        list(resolve_name(f"{__package__}.{check}")(evidence[kind]))
        for kind, checks in CHECKS.items()
        if kind in evidence
        for check in checks
    ]
    for remark in merged(by_check):
        journal.say(remark)
    if len(answer.failed):
        finished.diagnostics["failed_replicates"] = answer.failed
    reasons = [remark.no_answer for remarks in by_check for remark in remarks if remark.no_answer]
    return replace(finished, no_answer={"": reasons[0]} if reasons else {})


def merged(by_check: list[list[Remark]]) -> Iterable[Remark]:
    """One remark for each cause in a group, and then one for each check's groups."""
    gravest: dict[tuple[str, str], Remark] = {}
    causes = [each for remarks in by_check for each in remarks if each.cause and not each.mere_symptom]
    for remark in sorted(causes, key=lambda each: -each.severity):
        gravest.setdefault((remark.cause, remark.where), gravest.get((remark.cause, ""), remark))

    def is_silenced(remark: Remark) -> bool:
        other = gravest.get((remark.cause, remark.where)) or gravest.get((remark.cause, ""), remark)
        return other is not remark and other.severity >= remark.severity

    for remarks in by_check:
        kept = [each for each in remarks if not is_silenced(each)]
        if of_groups := [each for each in kept if each.where]:
            first = max(of_groups, key=lambda each: each.severity)
            # A note is no reason to name a group in a warning.
            alike = [each for each in of_groups if each.severity > NOTE or first.severity is NOTE]
            others = dict.fromkeys(each.where.strip() for each in alike if each.where != first.where)
            yield replace(first, text=first.text + f" There is the same trouble {listing(others, 4)}." * bool(others))
        yield from (each for each in kept if not each.where)
